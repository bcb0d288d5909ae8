"""A connection's events, and the Python objects that its foreign handles keep alive."""

from __future__ import annotations

import errno
import itertools
import time
from collections.abc import Iterator

from . import _green, _native
from ._errors import StaleHandleError


class Event:
    """`kind` says which other fields count.

    "name"      `name` now stands for `handle`, or for nothing (0); from the watch `watch`.
                If `edited`, it did so before too, and the document was changed in place
    "stale"     `handle` went stale, and the watch `watch` is over
    "released"  the last handle to the foreign object `object` went
    "missed"    changes were lost; every watch whose subject differs gets a new event
    """

    __slots__ = ("kind", "watch", "handle", "name", "object", "edited")

    def __init__(self, kind: str, watch: int, handle: int, name: str, released: object) -> None:
        # Programs may rely on there being four kinds, so an edit is not a fifth.
        self.edited = kind == "edited"
        self.kind = "name" if self.edited else kind
        self.watch = watch
        self.handle = handle
        self.name = name
        self.object = released

    def __repr__(self) -> str:
        kind = f"{self.kind} (edited)" if self.edited else self.kind
        return f"<handled.Event {kind} {self.name!r} {self.handle:#018x} watch={self.watch}>"


class Events:
    def __init__(self, connection: _native.Connection) -> None:
        self.has_listener = False
        self._connection = connection
        self._foreign: dict[int, object] = {}
        self._cookies = itertools.count(1)
        self._taken: list[tuple[str, int, int, str, int]] = []
        self._bells: set[_native.Bell] = set()  # one for each waiter, which close() rings

    def close(self) -> None:
        self._foreign.clear()
        self._taken.clear()
        for bell in self._bells.copy():
            bell.ring()

    def make_foreign(self, arena: int, thing: object) -> int:
        self.drop_released()
        cookie = next(self._cookies)
        self._foreign[cookie] = thing
        try:
            return _native.foreign_create(self._connection, arena, cookie)
        except BaseException:
            self._foreign.pop(cookie, None)
            raise

    def resolve(self, handle: int) -> object:
        cookie = _native.foreign_resolve(self._connection, handle)
        try:
            return self._foreign[cookie]
        except KeyError:
            raise StaleHandleError(errno.ESTALE, f"handle {handle:#018x} is stale") from None

    def drop_released(self) -> None:
        """Reads the events for a program that does not, and so cannot miss them."""
        while self._foreign and not self.has_listener and self._take():
            pass

    def _take(self) -> Event | None:
        if not self._taken:
            _native.event_next(self._connection, self._taken)
        try:
            kind, watch, handle, name, cookie = self._taken.pop(0)
        except IndexError:
            return None
        return Event(kind, watch, handle, name, self._foreign.pop(cookie, None))

    def pending(self) -> Iterator[Event]:
        return iter(self._take, None)

    def fileno(self) -> int:
        self.has_listener = True
        return _native.event_fd(self._connection)

    def wait(self, timeout: float | None) -> Event:
        deadline = time.monotonic() + (float("inf") if timeout is None else timeout)
        while (event := self._take()) is None:
            left = deadline - time.monotonic()
            if not left > 0:
                raise TimeoutError(errno.ETIMEDOUT, f"no event came within {timeout} seconds")
            with _Waiter(self) as bell:
                _green.wait(bell, left)
        return event

    async def wait_async(self) -> Event:
        import asyncio

        loop = asyncio.get_running_loop()
        while (event := self._take()) is None:
            ready = asyncio.Event()
            with _Waiter(self) as bell:
                loop.add_reader(bell.fileno(), ready.set)
                try:
                    await ready.wait()
                finally:
                    loop.remove_reader(bell.fileno())
        return event


class _Waiter:
    """Gives a bell that rings on an event, or when the client is closed."""

    def __init__(self, events: Events) -> None:
        self._events = events
        self._bell = _native.bell()

    def __enter__(self) -> _native.Bell:
        self._events._bells.add(self._bell)
        try:
            self._bell.watch(self._events.fileno())
        except BaseException:
            self.__exit__()
            _native.instance_id(self._events._connection)  # ClosedError, if that is the cause
            raise
        return self._bell

    def __exit__(self, *exception: object) -> None:
        self._events._bells.discard(self._bell)
        self._bell.close()
