"""Work queues, with the interface of multiprocessing.JoinableQueue."""

from __future__ import annotations

import operator
import os
import queue

from . import _native, _tally, _waiting
from ._channel import Channel

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from ._client import Client
    from ._waiting import Steps

_GOTTEN = _tally.GOTTEN


class Queue(Channel):
    """Each thing that is put goes to one getter, in any process. The queue itself pickles.

    With `maxsize` 0 only memory bounds it. A `raw` queue carries bytes, as C programs do.
    """

    __module__ = "handled"
    _IS_BROADCAST = False

    # Those of this object's get() and take() calls that no task_done() has followed.
    _open_gets = 0
    _open_takes = 0

    def __init__(
        self,
        maxsize: int = 0,
        *,
        name: str | None = None,
        raw: bool = False,
        max_deliveries: int = 5,
        mode: int = 0o600,
        client: Client | None = None,
    ) -> None:
        self._create(max(operator.index(maxsize), 0), max_deliveries, name, raw, mode, client)

    def get(self, block: bool = True, timeout: float | None = None) -> Any:
        """Raises queue.Empty. Arrays in the thing are writable, and are this process's alone."""
        if self._is_closed:
            raise self._closed()
        end = self._borrow_end()
        try:
            message = end.receive(0, _GOTTEN, True)
            if message is None:
                message = _waiting.run(self._receive, end, _GOTTEN, timeout if block else 0)
        except BaseException as error:
            self._fail_to_receive(end, error)
            raise
        self._idle_ends.append(end)
        self._open_gets += 1
        return self._unpack(message)

    def get_nowait(self) -> Any:
        return self.get(False)

    async def get_async(self, timeout: float | None = None) -> Any:
        if self._is_closed:
            raise self._closed()
        end = self._borrow_end()
        try:
            message = await _waiting.run_async(self._receive, end, _GOTTEN, timeout)
        except BaseException as error:
            self._fail_to_receive(end, error)
            raise
        self._idle_ends.append(end)
        self._open_gets += 1
        return self._unpack(message)

    def take(self, timeout: float | None = None) -> Taking:
        """For `with` or `async with`, which give the next thing as get() does.

        The end of the block finishes the task. If the block raises, or this process dies in it, the
        thing comes again.
        """
        return Taking(self, timeout)

    def get_set_aside(self) -> Any:
        """A thing that `max_deliveries` processes have died holding. Raises queue.Empty."""
        connection = self._session.connection
        handle = _native.queue_find_set_aside(connection, self._handle)
        if not handle:
            raise queue.Empty
        message = _native.view(connection, handle, None, False)
        _native.free_many(connection, (handle,))
        return self._unpack(message)

    def task_done(self) -> None:
        """Says that a task from get() is finished. After take() it is allowed, and does nothing."""
        if self._open_gets > 0:
            self._open_gets -= 1
        elif self._open_takes > 0:
            self._open_takes -= 1
            return
        end = self._borrow_end()
        is_counted = _tally.count_done(self._session.connection, self._handle, end)
        self._idle_ends.append(end)
        if not is_counted:
            raise ValueError("task_done() called too many times")

    def join(self) -> None:
        """Waits until every task that was put is finished or set aside."""
        _waiting.run(self._join)

    async def join_async(self) -> None:
        await _waiting.run_async(self._join)

    def _join(self, may_block: bool) -> Steps[None]:
        """It looks again and again. Nobody could wake it when a task is set aside or a C program
        finishes one, and a wake-up would cost every task_done()."""
        deadline = _waiting.Deadline(None)
        end = self._borrow_end()
        try:
            while _tally.has_unfinished(self._session.connection, self._handle, end):
                yield deadline.growing_pause()
                end.depth()  # it raises if the queue is gone
        except BaseException as error:
            self._fail(end, error)
            raise
        self._idle_ends.append(end)

    def qsize(self) -> int:
        end = self._borrow_end()
        depth = end.depth()
        self._idle_ends.append(end)
        return depth

    def empty(self) -> bool:
        return self.qsize() == 0

    def full(self) -> bool:
        """Things in take() blocks count too, since they keep their places."""
        if not self._capacity:
            return False
        if self.qsize() >= self._capacity:
            return True
        info = _native.queue_inspect(self._session.connection, self._handle)
        return info["depth"] + info["in_hands"] >= self._capacity

    def join_thread(self) -> None:
        """Does nothing, since there is no feeder thread."""

    def cancel_join_thread(self) -> None:
        """Does nothing, since there is no feeder thread."""


class Taking:
    """From Queue.take(). It has an end to itself for the length of the block."""

    def __init__(self, source: Queue, timeout: float | None) -> None:
        self._queue = source
        self._timeout = timeout
        self._end: _native.End | None = None

    def _take(self, may_block: bool) -> Steps[Any]:
        source = self._queue
        if source._is_closed:
            raise source._closed()
        if self._end:
            raise RuntimeError("this take() is in use; call take() again")
        end = source._borrow_end()
        try:
            message = yield from source._receive(may_block, end, _native.NO_COUNTER, self._timeout)
        except BaseException as error:
            source._fail_to_receive(end, error)
            raise
        self._end, self._taker = end, os.getpid()
        source._open_takes += 1
        return message

    def _open(self, message: bytes | memoryview) -> Any:
        try:
            return self._queue._unpack(message)
        except BaseException as error:
            # What cannot be unpickled would come again for ever, and block all that is behind it.
            self._close(is_finished=isinstance(error, Exception))
            raise

    def _close(self, is_finished: bool) -> None:
        end, self._end = self._end, None
        if not end or self._taker != os.getpid():
            return
        try:
            if is_finished:
                end.finish(_tally.TAKEN)
        finally:
            if end.has_message:
                end.reset()
            else:
                self._queue._idle_ends.append(end)

    def __enter__(self) -> Any:
        return self._open(_waiting.run(self._take))

    def __exit__(self, kind: object, *exception: object) -> None:
        self._close(is_finished=kind is None)

    async def __aenter__(self) -> Any:
        return self._open(await _waiting.run_async(self._take))

    async def __aexit__(self, kind: object, *exception: object) -> None:
        self._close(is_finished=kind is None)
