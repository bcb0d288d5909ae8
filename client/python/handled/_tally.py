"""A queue's tally: counters in shared memory, for what the C queue does not know.

The unfinished tasks are the messages that the queue has, waiting or in somebody's hands, and those
that get() has taken out and task_done() has not been called for. Only the second kind is counted
here. So a put() or a take() needs no count that a kill could leave wrong, and C programs need none.
"""

from __future__ import annotations

from . import _native

GOTTEN = 0  # by get()
DONE = 1  # calls of task_done()
TAKEN = 2  # take() blocks that have ended
IN_TRANSIT = 3  # pickles of the queue that have not been loaded yet
UNCOUNTED = 4  # for what needs no count; nobody reads it

TYPE = "python.tally"


def create(connection: _native.Connection, arena: int) -> int:
    """In a page of its own, since a forked child copies whole pages of what it cannot pin."""
    return _native.alloc(connection, arena, 8 * _native.TALLY_COUNTERS, 1, TYPE, 4096, False)[0]


def name_for(queue: int) -> str:
    """Under which those who open a queue by its name find its tally."""
    return f"{TYPE}.{queue:016x}"


def progress(end: _native.End) -> tuple[int, int, int]:
    """It changes whenever a task leaves the queue or is done."""
    return end.count(DONE, 0), end.count(GOTTEN, 0), end.count(TAKEN, 0)


def has_unfinished(connection: _native.Connection, queue: int, end: _native.End) -> bool:
    """While tasks move, it errs towards yes."""
    done, gotten, _ = before = progress(end)
    if gotten > done or (gotten == done and end.depth() > 0):
        return True

    # If the counts stay the same, no task has left the queue meanwhile, and none can be missed.
    info = _native.queue_inspect(connection, queue)
    return gotten + info["depth"] + info["in_hands"] > done or progress(end) != before


def count_done(connection: _native.Connection, queue: int, end: _native.End) -> bool:
    """False if no task was unfinished. As in multiprocessing, it may be one that still waits."""
    done = end.count(DONE, 1)
    if done <= end.count(GOTTEN, 0):
        return True
    is_allowed = False
    try:
        info = _native.queue_inspect(connection, queue)
        is_allowed = done <= info["depth"] + info["in_hands"] + end.count(GOTTEN, 0)
    finally:
        if not is_allowed:
            end.count(DONE, -1)
    return is_allowed
