"""Waiting on a queue: on a thread, in a greenlet or in an asyncio task.

Whatever may have to wait is written once, as a generator. Its first argument says whether it may
block its thread. It yields a Pause when it has to wait in another way, and returns its result.
"""

from __future__ import annotations

import math
import time

from . import _green

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Generator
    from typing import TypeAlias, TypeVar

    Result = TypeVar("Result")

    # A descriptor that ends the pause early, or None, and the seconds that it lasts at most.
    Pause = tuple[int | None, float]
    Steps: TypeAlias = Generator[Pause, None, Result]

_LONGEST_BLOCK_MS = 3_600_000
_FIRST_PAUSE_SECONDS = 0.0001
_LONGEST_PAUSE_SECONDS = 0.02


class Deadline:
    def __init__(self, timeout: float | None) -> None:
        if timeout is not None and math.isnan(timeout):
            raise ValueError("the time-out is not a number")
        self._end = math.inf if timeout is None else time.monotonic() + timeout
        self._pause = _FIRST_PAUSE_SECONDS

    def seconds_left(self) -> float:
        return max(self._end - time.monotonic(), 0.0)

    def milliseconds_left(self) -> int:
        return math.ceil(min(self.seconds_left() * 1000, _LONGEST_BLOCK_MS))

    def pause_for(self, fd: int) -> Pause:
        return fd, min(self.seconds_left(), _green.LONGEST_SLEEP_SECONDS)

    def growing_pause(self) -> Pause:
        """For what nothing announces, so that one has to look again."""
        self._pause = min(self._pause * 1.5, _LONGEST_PAUSE_SECONDS)
        return None, min(self.seconds_left(), self._pause)


def run(work: Callable[..., Steps[Result]], *arguments: object) -> Result:
    scheduler = _green.current_scheduler()
    steps = work(scheduler is None, *arguments)
    try:
        while True:
            fd, seconds = next(steps)
            if scheduler is None:
                time.sleep(seconds)
            else:
                _green.pause(scheduler, fd, seconds)
    except StopIteration as finish:
        result: Result = finish.value
        return result
    finally:
        steps.close()


async def run_async(work: Callable[..., Steps[Result]], *arguments: object) -> Result:
    """Cancelling loses nothing, since a message moves only between two pauses."""
    import asyncio

    loop = asyncio.get_running_loop()
    steps = work(False, *arguments)
    try:
        while True:
            fd, seconds = next(steps)
            is_over = asyncio.Event()
            timer = loop.call_later(seconds, is_over.set)
            if fd is not None:
                loop.add_reader(fd, is_over.set)
            try:
                await is_over.wait()
            finally:
                timer.cancel()
                if fd is not None:
                    loop.remove_reader(fd)
    except StopIteration as finish:
        result: Result = finish.value
        return result
    finally:
        steps.close()
