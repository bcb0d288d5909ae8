"""What work queues and broadcasts have in common: their daemon, their lifetime, and sending."""

from __future__ import annotations

import errno
import os
import pickle
import queue
import sys
from types import GenericAlias

from . import _native, _packing, _tally, _waiting
from ._client import Client, lasting_path
from ._errors import ClosedError, InvalidError, StaleHandleError
from ._local import PrivateDaemon
from ._session import BRIEF_WAIT_SECONDS, Address, Session, has_ended, reach

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any, TypeVar

    from ._waiting import Steps

    Self = TypeVar("Self", bound="Channel")

# A pickler keeps the table of its largest job, and clearing that would slow down all later ones.
_REUSABLE_PICKLE_BYTES = 4096

_DEFAULT_TIMEOUT_MS = 10_000

# The daemon that was started because no other was reachable. It ends with this process.
_fallback: Address | None = None

# Queues that their maker has dropped while other processes may have them: maker, arena and tally.
_orphans: list[tuple[int, Session, int, int]] = []


def _default_session(may_start_daemon: bool) -> Session:
    global _fallback

    try:
        probe = Session(lasting_path(None))
    except (FileNotFoundError, ConnectionError, PermissionError):
        if _fallback and not has_ended(_fallback):
            return reach(_fallback)
        if not may_start_daemon:
            raise
        probe = Session(os.fsencode(PrivateDaemon().socket))
        _fallback = probe.address
    try:
        return reach(probe.address)
    finally:
        probe.close()


def _destroy_unused_orphans() -> None:
    for orphan in _orphans.copy():
        maker, session, arena, tally = orphan
        connection = session.connection
        try:
            if maker == os.getpid() and not has_ended(session.address):
                in_transit = _native.read(connection, tally, 8 * _tally.IN_TRANSIT, 8)
                if int.from_bytes(in_transit, sys.byteorder, signed=True) > 0:
                    continue
                if _native.is_held(connection, tally):
                    continue
                _native.arena_destroy(connection, arena)
        except (StaleHandleError, ClosedError):
            pass
        except OSError:
            return
        if orphan in _orphans:
            _orphans.remove(orphan)


class _MessagePacker(_packing.Packer):
    def reducer_override(self, thing: object) -> Any:
        """Also sends what only multiprocessing can pickle, such as pipes and sockets."""
        reduction = super().reducer_override(thing)
        module = sys.modules.get("multiprocessing.reduction")
        if reduction is NotImplemented and module:
            if reduce := module.ForkingPickler._extra_reducers.get(type(thing)):
                return reduce(thing)
        return reduction


class Channel:
    """Each has an arena of its own. A process holds the tally for as long as it has the channel,
    which is how the maker knows when the arena can go."""

    _IS_BROADCAST: bool
    _arena = 0  # known only to the object that made it
    _maker = 0  # the process that destroys it once it is unused

    __class_getitem__ = classmethod(GenericAlias)

    def _create(
        self,
        capacity: int,
        max_deliveries: int,
        name: str | None,
        raw: bool,
        mode: int,
        client: Client | None,
    ) -> None:
        session = client._session if client else _default_session(may_start_daemon=True)
        connection = session.connection
        _destroy_unused_orphans()
        arena = session.create_roomy_arena(mode)
        try:
            is_broadcast = self._IS_BROADCAST
            handle = _native.queue_create(connection, arena, capacity, is_broadcast, max_deliveries)
            tally = _tally.create(connection, arena)
            self._attach(session, handle, tally, capacity, raw)
            if name is not None:
                _native.name_bind(connection, _tally.name_for(handle), tally, False)
                _native.name_bind(connection, name, handle, False)
        except BaseException:
            _native.arena_destroy(connection, arena)
            raise
        self._arena = arena
        if name is None:
            self._maker = os.getpid()

    def _attach(self, session: Session, handle: int, tally: int, capacity: int, raw: bool) -> None:
        self._session = session
        self._handle = handle
        self._tally = tally
        self._capacity = capacity
        self._is_raw = raw
        self._is_closed = False
        self._idle_ends: list[_native.End] = []
        self._idle_packers: list[_MessagePacker] = []
        self._hold = _native.view(session.connection, tally, _tally.TYPE, True) if tally else None

    @classmethod
    def open(
        cls: type[Self], which: str | int, *, raw: bool = False, client: Client | None = None
    ) -> Self:
        """One that exists, by its name or handle. A C program may have made it."""
        session = client._session if client else _default_session(may_start_daemon=False)
        connection = session.connection
        handle = _native.name_lookup(connection, which) if isinstance(which, str) else which
        info = _native.queue_inspect(connection, handle)
        if info["is_broadcast"] != cls._IS_BROADCAST:
            other = "Broadcast" if info["is_broadcast"] else "Queue"
            raise InvalidError(errno.EINVAL, f"{which!r} needs handled.{other}.open()")

        tally = 0
        if not cls._IS_BROADCAST:
            try:
                tally = _native.name_lookup(connection, _tally.name_for(handle))
            except KeyError:
                tally = session.at_home(lambda arena: _tally.create(connection, arena))
        channel = cls.__new__(cls)
        channel._attach(session, handle, tally, info["capacity"], raw)
        return channel

    def __reduce__(self) -> tuple[object, ...]:
        self._count_in_transit(1)
        session = self._session
        way = session.address, session.timeout_ms, session.read_only
        return _unpickle, (type(self), way, self._handle, self._tally, self._capacity, self._is_raw)

    def _count_in_transit(self, change: int) -> None:
        if self._tally:
            end = self._borrow_end()
            end.count(_tally.IN_TRANSIT, change)
            self._idle_ends.append(end)

    def __del__(self, is_finalizing: Callable[[], bool] = sys.is_finalizing) -> None:
        if not is_finalizing() and self._maker == os.getpid():
            self._idle_ends.clear()
            self._hold = None
            _orphans.append((self._maker, self._session, self._arena, self._tally))
            _native.call_within(BRIEF_WAIT_SECONDS, _destroy_unused_orphans)

    def __repr__(self) -> str:
        return f"<handled.{type(self).__name__} {self._handle:#018x}>"

    @property
    def handle(self) -> int:
        """What a C program opens."""
        return self._handle

    def close(self) -> None:
        """This process will put and get no more through this object. What it has put stays."""
        self._is_closed = True
        self._idle_ends.clear()

    def destroy(self) -> None:
        """Frees it and its messages now, for every process. Harmless the second time."""
        connection = self._session.connection
        self._idle_ends.clear()
        if self._arena:
            _native.arena_destroy(connection, self._arena)
        else:
            _native.free_many(connection, (self._handle,))

    def mark_end(self) -> None:
        """Says that nothing more will be put. Once it is drained, getting raises EOFError."""
        self._borrow_end().mark_end()

    def _borrow_end(self) -> _native.End:
        """Append it to `_idle_ends` when its hands are empty again. One that is dropped instead, as
        after an exception, gives its message back and frees its loan."""
        try:
            return self._idle_ends.pop()
        except IndexError:
            pass
        try:
            return _native.end_open(self._session.connection, self._handle, self._tally)
        except StaleHandleError:
            raise self._gone() from None

    def _closed(self) -> ClosedError:
        return ClosedError(f"{self!r} is closed")

    def _gone(self) -> StaleHandleError:
        return _gone(repr(self))

    # Sending

    def _pack(self, thing: Any) -> list[Any]:
        if self._is_closed:
            raise self._closed()
        if self._is_raw:
            _native.check_storable(view := memoryview(thing))
            return [view]

        try:
            packer = self._idle_packers.pop()
        except IndexError:
            packer = _MessagePacker()
        parts = packer.pack(thing)
        if packer.pickle_bytes <= _REUSABLE_PICKLE_BYTES:
            self._idle_packers.append(packer)
        return parts

    def put(self, obj: Any, block: bool = True, timeout: float | None = None) -> None:
        """Copies the thing into the queue before it returns. Raises queue.Full."""
        parts = self._pack(obj)
        end = self._borrow_end()
        try:
            outcome = end.put(parts)
            if outcome:
                _waiting.run(self._put_slowly, end, parts, outcome, timeout if block else 0)
        except BaseException as error:
            self._fail(end, error)
            raise
        self._idle_ends.append(end)

    def put_nowait(self, obj: Any) -> None:
        self.put(obj, False)

    async def put_async(self, obj: Any, timeout: float | None = None) -> None:
        parts = self._pack(obj)
        end = self._borrow_end()
        try:
            outcome = end.put(parts)
            if outcome:
                await _waiting.run_async(self._put_slowly, end, parts, outcome, timeout)
        except BaseException as error:
            self._fail(end, error)
            raise
        self._idle_ends.append(end)

    def _fail(self, end: _native.End, error: BaseException) -> None:
        """Puts the end away at once, since a traceback would keep it, and its message with it."""
        if end.has_message:
            end.reset()
        else:
            self._idle_ends.append(end)
        if isinstance(error, StaleHandleError):
            raise self._gone() from None

    def _put_slowly(
        self,
        may_block: bool,
        end: _native.End,
        parts: list[Any],
        outcome: int,
        timeout: float | None,
    ) -> Steps[None]:
        deadline = _waiting.Deadline(timeout)
        if outcome == _native.ARENA_FULL:
            yield from self._wait_for_memory(end, parts, deadline, timeout is None)
        while end.has_message and not end.send(deadline.milliseconds_left() if may_block else 0):
            if not deadline.seconds_left():
                end.finish(_tally.UNCOUNTED)
                raise queue.Full
            if not may_block:
                yield deadline.pause_for(end.fileno(True))

    def _wait_for_memory(
        self, end: _native.End, parts: list[Any], deadline: _waiting.Deadline, is_endless: bool
    ) -> Steps[None]:
        """Nobody may ever make room: this very thread could be the only receiver. So even a put()
        with no time-out gives up when no message has left for the client's time-out."""
        size = sum(memoryview(part).nbytes for part in parts)
        limit = _native.status(self._session.connection)[1]
        advice = "enlarge /dev/shm (Docker's --shm-size) or the daemon's --max-bytes"
        if size >= limit:
            raise OSError(
                errno.ENOSPC,
                f"a message of {size} bytes can never fit in {limit} of shared memory; {advice}",
            )

        shortage = f"shared memory has no room for a message of {size} bytes"
        seconds = (self._session.timeout_ms or _default_timeout_ms()) / 1000
        seen, patience = None, deadline
        while end.put(parts) == _native.ARENA_FULL:
            if not deadline.seconds_left():
                raise queue.Full(shortage)
            if (now := (end.depth(), _tally.progress(end))) != seen:
                seen, patience = now, _waiting.Deadline(seconds)
            if is_endless and not patience.seconds_left():
                raise OSError(
                    errno.ENOSPC,
                    f"{shortage}, and none has left the queue for {seconds:g} seconds; get "
                    f"messages and drop their arrays, set a maxsize, or {advice}",
                )
            yield deadline.growing_pause()

    # Receiving

    def _fail_to_receive(self, end: _native.End, error: BaseException) -> None:
        self._fail(end, error)
        self._raise_if_drained(error)

    def _raise_if_drained(self, error: BaseException) -> None:
        if isinstance(error, BrokenPipeError):
            raise EOFError(f"{self!r} is drained, and its end was marked") from None

    def _receive(
        self, may_block: bool, end: _native.End, counter: int, timeout: float | None
    ) -> Steps[bytes | memoryview]:
        deadline = _waiting.Deadline(timeout)
        is_writable = not self._IS_BROADCAST
        while True:
            timeout_ms = deadline.milliseconds_left() if may_block else 0
            if (message := end.receive(timeout_ms, counter, is_writable)) is not None:
                return message
            if not deadline.seconds_left():
                raise queue.Empty
            if not may_block:
                yield deadline.pause_for(end.fileno(False))

    def _unpack(self, message: bytes | memoryview) -> Any:
        if not self._is_raw and message and message[0] == _packing.PICKLE_START:
            return pickle.loads(message)
        if isinstance(message, bytes):
            message = memoryview(message if self._IS_BROADCAST else bytearray(message))
        return message if self._is_raw else _packing.unpack(message)


def _default_timeout_ms() -> int:
    setting = os.environ.get("HANDLED_TIMEOUT_MS", "")
    return (int(setting) if setting.isdecimal() else 0) or _DEFAULT_TIMEOUT_MS


def _gone(what: str) -> StaleHandleError:
    return StaleHandleError(
        errno.ESTALE,
        f"{what} is stale: it was destroyed, or the process or client that made it has ended",
    )


def _unpickle(
    kind: type[Self],
    way: tuple[Address, int, bool],
    handle: int,
    tally: int,
    capacity: int,
    raw: bool,
) -> Self:
    channel = kind.__new__(kind)
    try:
        channel._attach(reach(*way), handle, tally, capacity, raw)
    except StaleHandleError:
        raise _gone(f"<handled.{kind.__name__} {handle:#018x}>") from None
    channel._count_in_transit(-1)
    return channel
