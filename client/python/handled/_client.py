"""Clients and scopes."""

from __future__ import annotations

import errno
import os
from collections.abc import Iterable, Iterator

from . import _native
from ._arena import Arena
from ._document_calls import DocumentCalls
from ._errors import ClosedError
from ._events import Event
from ._session import Address, Session, reach

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from _typeshed import ReadableBuffer, StrOrBytesPath

    from ._shared import Shared

_LONGEST_TIMEOUT_MS = 2**32 - 1
_LONGEST_SOCKET_PATH_BYTES = 107


def connect(
    path: StrOrBytesPath | None = None, *, timeout: float | None = None, read_only: bool = False
) -> Client:
    """Connects to the daemon at `path`, by default where every client looks for it.

    `timeout` is how many seconds a call waits for the daemon.
    """
    return Client(path, timeout=timeout, read_only=read_only)


def local(*, timeout: float | None = None) -> Client:
    """A client of a new, private daemon, which ends when the client is closed or this process does.

    Meanwhile connect() finds that daemon, in this process and in the children that it starts.
    """
    from ._local import PrivateDaemon

    daemon = PrivateDaemon()
    try:
        client = Client(daemon.socket, timeout=timeout)
    except BaseException:
        daemon.stop()
        raise
    daemon.become_default()
    client._session.after_close = daemon.stop
    return client


def lasting_path(path: StrOrBytesPath | None) -> bytes | None:
    """One that leads to the same socket after a change of directory or environment."""
    if path is None:
        path = os.environ.get("HANDLED_SOCKET") or None
    if path is None:
        return None
    given = os.fsencode(path)
    if not given or os.path.isabs(given):
        return given
    absolute = os.path.join(os.getcwdb(), given)
    return absolute if len(absolute) <= _LONGEST_SOCKET_PATH_BYTES else given


def _milliseconds(timeout: float | None) -> int:
    if timeout is None:
        return 0
    if not timeout > 0:
        raise ValueError(f"the time-out must be positive, not {timeout}")
    return int(min(max(timeout * 1000, 1), _LONGEST_TIMEOUT_MS))


class Client(DocumentCalls):
    """A connection to the daemon. Any number of threads may use it, and so may a forked child.

    It pickles. The copy has a connection of its own, but what it shares belongs to the original.
    """

    def __init__(
        self,
        path: StrOrBytesPath | None = None,
        *,
        timeout: float | None = None,
        read_only: bool = False,
    ) -> None:
        self._use(Session(lasting_path(path), _milliseconds(timeout), read_only))
        self._session.prepare_for_forks()

    def _use(self, session: Session) -> None:
        self._session = session
        self._connection = session.connection
        self._events = session.events

    def __reduce__(self) -> tuple[object, ...]:
        session = self._session
        home = 0 if session.read_only else session.home()
        return _unpickle, (session.address, session.timeout_ms, session.read_only, home)

    def __enter__(self) -> Client:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Ends the client and all that it owns. Memoryviews stay valid; documents do not."""
        self._session.close()

    @property
    def closed(self) -> bool:
        return self._connection.is_closed

    @property
    def instance_id(self) -> int:
        """Handles mean nothing in an instance with another id."""
        return _native.instance_id(self._connection)

    # Python objects

    def share(self, thing: object) -> Shared:
        """Copies anything that pickles into shared memory, until release() or this client's end."""
        from ._shared import share

        return share(self._session, thing)

    def empty(self, shape: int | Iterable[int], dtype: Any = float) -> Any:
        """A writable NumPy array in shared memory, which share() does not copy."""
        from ._blocks import empty

        return empty(self._session, shape, dtype)

    # Arenas

    def create_arena(
        self,
        name: str | None = None,
        *,
        max_bytes: int = 0,
        max_objects: int = 0,
        mode: int = 0,
        group: int | None = None,
        persistent: bool = False,
        values: bool = False,
    ) -> Arena:
        """By default private to this user, and ending with this client. 0 means the default."""
        reference = _native.arena_create(
            self._connection, name, max_bytes, max_objects, mode, group, persistent, values
        )
        return Arena(self._session, reference, not persistent)

    def open_arena(self, which: str | int) -> Arena:
        """By its name, or by its `reference`."""
        if isinstance(which, str):
            which = _native.arena_open(self._connection, which)
        else:
            _native.arena_usage(self._connection, which)
        return Arena(self._session, which, False)

    def arena_of(self, handle: int) -> Arena:
        reference = _native.arena_of(self._connection, handle)
        return Arena(self._session, reference, False)

    # Objects

    def view(self, handle: int, *, type: str | None = None, read_only: bool = False) -> memoryview:
        """The object's bytes, with no copy, pinned as long as any view or array of them exists.

        It is writable if this client may write. With `type`, the object must have that tag.
        """
        return _native.view(self._connection, handle, type, read_only)

    def scope(self) -> Scope:
        return Scope(self)

    def size(self, handle: int) -> int:
        return _native.size(self._connection, handle)

    def read(self, handle: int, offset: int = 0, length: int | None = None) -> bytes:
        """A copy, by default up to the object's end."""
        if length is None:
            length = max(self.size(handle) - offset, 0)
        return _native.read(self._connection, handle, offset, length)

    def write(self, handle: int, data: ReadableBuffer, offset: int = 0) -> None:
        _native.write(self._connection, handle, offset, data)

    def explain(self, handle: int) -> str:
        """Either "live", or why the handle does not resolve."""
        return _native.explain(self._connection, handle)

    def free(self, handle: int) -> None:
        """Makes the handle stale in every process. A null or stale one is not an error."""
        self.free_many((handle,))

    def free_many(self, handles: Iterable[int]) -> None:
        _native.free_many(self._connection, tuple(handles))
        self._events.drop_released()

    def free_later(self, handle: int) -> None:
        """Queues the free, until flush() or close() at the latest."""
        _native.free_later(self._connection, handle)

    def flush(self) -> None:
        _native.flush(self._connection)
        self._events.drop_released()

    def clone(self, handle: int) -> int:
        """A second handle, owned by this client. The object goes with its last handle."""
        return _native.clone(self._connection, handle)

    def adopt(self, handle: int) -> None:
        """Makes the handle end with this client."""
        _native.adopt(self._connection, handle)

    def disown(self, handle: int) -> None:
        """Lets the handle outlive this client."""
        _native.disown(self._connection, handle)

    def resolve(self, handle: int) -> Any:
        """The Python object behind a foreign handle that this client made, or a clone of one."""
        return self._events.resolve(handle)

    # Names

    def bind(self, name: str, handle: int, *, replace: bool = False) -> int:
        """Returns what the name stood for, or 0. Without `replace`, it must be unbound."""
        return _native.name_bind(self._connection, name, handle, replace)

    def swap(self, name: str, expected: int, handle: int) -> bool:
        """Binds the name only if it stands for `expected`. 0 on either side means unbound."""
        return _native.name_swap(self._connection, name, expected, handle)

    def unbind(self, name: str) -> int:
        """Returns what the name stood for. That drops a document, but frees no object."""
        return _native.name_unbind(self._connection, name)

    def lookup(self, name: str) -> int:
        return _native.name_lookup(self._connection, name)

    def wait(self, name: str, timeout: float | None = None) -> int:
        """Looks the name up, as soon as it is bound."""
        seconds = float("inf") if timeout is None else timeout
        handle = _native.name_wait(self._connection, name, seconds)
        if not handle:
            raise TimeoutError(
                errno.ETIMEDOUT, f"the name {name!r} was not bound within {timeout} seconds"
            )
        return handle

    def names(self) -> dict[str, int]:
        return _native.name_list(self._connection)

    # Events

    def watch_name(self, name: str) -> int:
        self._events.has_listener = True
        return _native.watch_name(self._connection, name)

    def watch_handle(self, handle: int) -> int:
        self._events.has_listener = True
        return _native.watch_handle(self._connection, handle)

    def unwatch(self, watch: int) -> None:
        _native.unwatch(self._connection, watch)

    def fileno(self) -> int:
        """A descriptor that is readable when events() has something to do."""
        return self._events.fileno()

    def events(self) -> Iterator[Event]:
        """The events that are there now."""
        return self._events.pending()

    def next_event(self, timeout: float | None = None) -> Event:
        return self._events.wait(timeout)

    async def next_event_async(self) -> Event:
        return await self._events.wait_async()


def _unpickle(address: Address, timeout_ms: int, read_only: bool, home: int) -> Client:
    client = Client.__new__(Client)
    client._use(reach(address, timeout_ms, read_only, home))
    return client


class Scope:
    """Keeps objects pinned until its end, and then releases the views that it gave out.

    Slices and arrays that were made from them stay valid, and keep their objects pinned.
    """

    def __init__(self, client: Client) -> None:
        self._client = client
        self._views: list[memoryview] | None = []

    def __enter__(self) -> Scope:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def view(self, handle: int, *, type: str | None = None, read_only: bool = False) -> memoryview:
        """As Client.view()."""
        views = self._views
        if views is None:
            raise ClosedError("the scope is closed")
        view = self._client.view(handle, type=type, read_only=read_only)
        views.append(view)
        return view

    def close(self) -> None:
        views, self._views = self._views, None
        for view in views or ():
            try:
                view.release()
            except BufferError:  # it is exported, and goes with its last user
                pass
