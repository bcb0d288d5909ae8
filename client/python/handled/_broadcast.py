"""Broadcasts: queues in which every subscriber gets every thing."""

from __future__ import annotations

import operator

from . import _native, _tally, _waiting
from ._channel import Channel
from ._errors import ClosedError, StaleHandleError

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from ._client import Client
    from ._waiting import Steps


class Broadcast(Channel):
    """It keeps the latest `capacity` things, so put() never waits for a subscriber. It pickles."""

    __module__ = "handled"
    _IS_BROADCAST = True

    def __init__(
        self,
        capacity: int = 16,
        *,
        name: str | None = None,
        raw: bool = False,
        mode: int = 0o600,
        client: Client | None = None,
    ) -> None:
        if operator.index(capacity) < 1:
            raise ValueError(f"the capacity must be at least 1, not {capacity}")
        self._create(capacity, 0, name, raw, mode, client)

    def subscribe(self) -> Subscription:
        """It gets what is put from now on."""
        if self._is_closed:
            raise self._closed()
        return Subscription(self)


class Subscription:
    """One reader's progress through a broadcast, for one thread or task at a time.

    Arrays in what it gets are read-only, since all subscribers see the same bytes.
    """

    __module__ = "handled"

    def __init__(self, source: Broadcast) -> None:
        self._source = source
        self._is_closed = False
        try:
            self._end = _native.end_open(source._session.connection, source._handle, 0)
        except StaleHandleError:
            raise source._gone() from None
        self._turns = [True]  # taken out by whoever is getting

    def __enter__(self) -> Subscription:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __reduce__(self) -> tuple[object, ...]:
        raise TypeError("a subscription stays in its process; send the Broadcast, and subscribe")

    def close(self) -> None:
        self._is_closed = True
        if self._turns and self._turns.pop():
            self._end.reset()

    @property
    def missed(self) -> int:
        """How many things were overwritten before this subscription came to them."""
        return self._end.missed

    def get(self, block: bool = True, timeout: float | None = None) -> Any:
        """Raises queue.Empty."""
        return self._source._unpack(_waiting.run(self._receive, timeout if block else 0))

    def get_nowait(self) -> Any:
        return self.get(False)

    async def get_async(self, timeout: float | None = None) -> Any:
        return self._source._unpack(await _waiting.run_async(self._receive, timeout))

    def _receive(self, may_block: bool, timeout: float | None) -> Steps[bytes | memoryview]:
        if self._is_closed:
            raise ClosedError("the subscription is closed")
        try:
            self._turns.pop()
        except IndexError:
            raise RuntimeError("the subscription is in use; give each reader its own") from None
        source, end = self._source, self._end
        try:
            end.finish(_tally.UNCOUNTED)  # what a failed call may have left in its hands
            return (yield from source._receive(may_block, end, _tally.UNCOUNTED, timeout))
        except StaleHandleError:
            raise source._gone() from None
        except OSError as error:
            source._raise_if_drained(error)
            raise
        finally:
            self._turns.append(True)
