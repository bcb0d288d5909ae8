"""A session: a connection, and what a client and its arenas keep with it.

A session's *home* is the arena of what is shared through it. Children and unpickled copies of a
client use the original's home, so what they share lasts as long as the original does.
"""

from __future__ import annotations

import _weakref  # importing weakref would add a tenth to the time that a worker takes to start
import errno
import os
import sys

from . import _native
from ._errors import ClosedError, NotFoundError, StaleHandleError
from ._events import Events

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import TypeVar

    Result = TypeVar("Result")

# A socket's path, and the id of the instance that is expected there.
Address = tuple[bytes, int]

# How long a fork, or a destructor, waits for a daemon that does not answer.
BRIEF_WAIT_SECONDS = 1.0

_LARGEST_ARENA_BYTES = 32 << 30

# The sessions that need a home before the next fork, by their id().
_homeless: dict[int, _weakref.ReferenceType[Session]] = {}

# The sessions that reach() has opened, by its arguments.
_reached: dict[tuple[Address, int, bool, int | None], Session] = {}


class Session:
    _warns_in = 0  # the process in which dropping it unclosed deserves a warning

    def __init__(self, path: bytes | None, timeout_ms: int = 0, read_only: bool = False) -> None:
        try:
            self.connection = _native.connect(path, timeout_ms, read_only)
        except NotFoundError as error:
            raise FileNotFoundError(*error.args) from None
        self.events = Events(self.connection)
        self.timeout_ms = timeout_ms
        self.read_only = read_only
        self.instance_id = _native.instance_id(self.connection)
        self.before_close: dict[object, Callable[[], None]] = {}
        self.after_close: Callable[[], None] | None = None

        # By the handle of a shared thing, the documents that it refers to.
        self.documents: dict[int, list[object]] = {}

        self._path = path
        self._home = 0
        self._home_maker = 0  # a process id
        self._warns_in = os.getpid()

    def __del__(self, is_finalizing: Callable[[], bool] = sys.is_finalizing) -> None:
        if is_finalizing():
            return
        _homeless.pop(id(self), None)
        if self._warns_in != os.getpid() or self.connection.is_closed or self.read_only:
            return
        try:
            owns_things = _native.call_within(BRIEF_WAIT_SECONDS, self._owns_things)
        except OSError:
            return
        if owns_things:
            import warnings

            warnings.warn(
                "a handled.Client was dropped without close(), and the arenas and objects that it "
                "owned end with it; keep a reference to it while they are needed",
                ResourceWarning,
                stacklevel=2,
            )

    def _owns_things(self) -> bool:
        arenas, objects = _native.count_owned(self.connection)
        if self.owns_home() and not _native.arena_next(self.connection, self._home, 0):
            arenas -= 1
        return arenas + objects > 0

    def close(self) -> None:
        try:
            while self.before_close:
                self.before_close.popitem()[1]()
            _native.flush(self.connection)
        except (OSError, ClosedError):
            pass
        finally:
            self.documents.clear()
            _native.close(self.connection)
            self.events.close()
            after_close, self.after_close = self.after_close, None
            if after_close:
                after_close()

    @property
    def address(self) -> Address:
        if self._path is None or not os.path.isabs(self._path):
            self._path = _native.status(self.connection)[0]
        return self._path, self.instance_id

    def create_roomy_arena(self, mode: int = 0) -> int:
        """As large as an arena can be, unless address space is scarce: the default then adapts."""
        import resource

        is_scarce = resource.getrlimit(resource.RLIMIT_AS)[0] != resource.RLIM_INFINITY
        if not is_scarce:
            try:
                return self._create_arena(_LARGEST_ARENA_BYTES, mode)
            except OSError as error:
                if error.errno != errno.ENOMEM:  # that would be the daemon's address space
                    raise
        return self._create_arena(0, mode)

    def _create_arena(self, max_bytes: int, mode: int) -> int:
        return _native.arena_create(self.connection, None, max_bytes, 0, mode, None, False, False)

    def home(self) -> int:
        if self.connection.is_closed:
            raise ClosedError("the client is closed")
        return self._home or self._make_home()

    def _make_home(self) -> int:
        self._home, self._home_maker = self.create_roomy_arena(), os.getpid()
        return self._home

    def owns_home(self) -> bool:
        return self._home_maker == os.getpid()

    def at_home(self, allocate: Callable[[int], Result]) -> Result:
        """Calls `allocate` with the home. A process that has outlived the home's maker, or has
        become a user who may not write there, gets a home of its own."""
        home = self.home()
        try:
            return allocate(home)
        except (StaleHandleError, PermissionError):
            return allocate(self._make_home() if self._home == home else self._home)

    def prepare_for_forks(self) -> None:
        """A child cannot make an arena that ends with its parent, so the parent does that first."""
        if not self.read_only:
            _homeless[id(self)] = _weakref.ref(self)

    def is_outdated(self) -> bool:
        """Whether it is closed, or its daemon or its original is gone for good."""
        if self.connection.is_closed or has_ended(self.address):
            return True
        if self._home and not self.owns_home():
            try:
                _native.arena_next(self.connection, self._home, 0)
            except OSError as error:
                return isinstance(error, StaleHandleError)
        return False


def _make_homes() -> None:
    for key in list(_homeless):
        reference = _homeless.pop(key, None)
        session = reference() if reference else None
        if session:
            try:
                _native.call_within(BRIEF_WAIT_SECONDS, session.home)
            except (OSError, ClosedError):
                pass


os.register_at_fork(before=_make_homes)


def has_ended(address: Address) -> bool:
    """A private daemon takes its socket's folder with it. One that will be back leaves that."""
    return not os.path.exists(os.path.dirname(address[0]))


def reach(
    address: Address, timeout_ms: int = 0, read_only: bool = False, home: int | None = None
) -> Session:
    """This process's session for things that came in a pickle.

    It is kept for the next call, since a pool unpickles a client again for each task. `home` is
    None unless the session is for a client, which the program may close.
    """
    key = address, timeout_ms, read_only, home
    session = _reached.get(key)
    if session and not session.connection.is_closed:
        return session

    forget_outdated()
    try:
        session = Session(address[0], timeout_ms, read_only)
    except FileNotFoundError:
        if has_ended(address):
            raise StaleHandleError(errno.ESTALE, "its private daemon has ended") from None
        raise
    session._warns_in = 0
    if session.instance_id != address[1]:
        session.close()
        raise StaleHandleError(errno.ESTALE, "its instance is gone, and another has the socket")
    session._home = home or 0
    return _reached.setdefault(key, session)


def forget_outdated() -> None:
    for key, session in list(_reached.items()):
        if session.is_outdated():
            _reached.pop(key, None)
