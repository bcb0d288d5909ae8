"""Waiting under gevent and eventlet, where a thread that blocks stops all of its greenlets.

What counts is whether this thread has a hub, the greenlet that schedules the others. So it does not
matter whether the program is monkey-patched, or when.
"""

from __future__ import annotations

import _thread
import errno
import os
import sys
import time

from . import _native

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

# Nothing rings a bell whose descriptors the program has closed, so its waiter looks now and then.
LONGEST_SLEEP_SECONDS = 2.0

# How long the library waits before it first asks whether to stop.
_PROMPT_SECONDS = 0.05

_is_daemon_slow = False


class _Gevent:
    @staticmethod
    def hub_greenlet() -> object:
        hubs = sys.modules.get("gevent._hub_local")
        return hubs and hubs.get_hub_if_exists()

    @staticmethod
    def wait(fd: int, seconds: float) -> None:
        from gevent.socket import wait_read  # type: ignore[import]

        wait_read(fd, seconds, _NothingCame())

    @staticmethod
    def sleep(seconds: float) -> None:
        sys.modules["gevent"].sleep(seconds)

    @staticmethod
    def start_thread(function: Callable[[], None]) -> None:
        monkey = sys.modules.get("gevent.monkey")
        start = monkey and monkey.get_original("_thread", "start_new_thread")
        (start or _thread.start_new_thread)(function, ())


class _Eventlet:
    @staticmethod
    def hub_greenlet() -> object:
        hubs = sys.modules.get("eventlet.hubs")
        hub = hubs and getattr(hubs._threadlocal, "hub", None)
        return hub.greenlet if hub else None

    @staticmethod
    def wait(fd: int, seconds: float) -> None:
        trampoline = sys.modules["eventlet.hubs"].trampoline
        trampoline(fd, read=True, timeout=seconds, timeout_exc=_NothingCame())

    @staticmethod
    def sleep(seconds: float) -> None:
        sys.modules["eventlet"].sleep(seconds)

    @staticmethod
    def start_thread(function: Callable[[], None]) -> None:
        sys.modules["eventlet.patcher"].original("_thread").start_new_thread(function, ())


class _NothingCame(Exception):
    pass


def current_scheduler() -> _Gevent | _Eventlet | None:
    """The one that runs other greenlets while this one waits. A hub itself can only block."""
    greenlet = sys.modules.get("greenlet")
    if greenlet and not sys.is_finalizing():
        for scheduler in _SCHEDULERS:
            hub = scheduler.hub_greenlet()
            if hub is not None and hub is not greenlet.getcurrent():
                return scheduler
    return None


_SCHEDULERS: list[_Gevent | _Eventlet] = [_Gevent(), _Eventlet()]


def wait(bell: _native.Bell, seconds: float) -> None:
    """Waits for the bell, in the way that suits this thread. It may return early."""
    seconds = min(seconds, LONGEST_SLEEP_SECONDS)
    scheduler = current_scheduler()
    if scheduler is None:
        return bell.wait(seconds)
    pause(scheduler, bell.fileno(), seconds)


def pause(scheduler: _Gevent | _Eventlet, fd: int | None, seconds: float) -> None:
    """Lets other greenlets run until the descriptor is readable, or the seconds are up."""
    if fd is None:
        return scheduler.sleep(seconds)
    try:
        scheduler.wait(fd, seconds)
    except _NothingCame:
        pass


def call_cooperatively(function: Callable[..., Any], arguments: tuple[Any, ...], kind: int) -> Any:
    """The extension passes each call that may wait through here, once greenlet is loaded.

    Most calls take microseconds, far less than starting a thread. So one that can be repeated is
    tried in place, and moves to a thread only if the daemon is slow. NotImplemented tells the
    extension to make the call itself.
    """
    global _is_daemon_slow

    scheduler = current_scheduler()
    if scheduler is None:
        return NotImplemented
    if kind == _native.REPEATABLE and not _is_daemon_slow:
        try:
            return _native.call_unless(b"\1", function, arguments)
        except InterruptedError:
            _is_daemon_slow = True

    start = time.monotonic()
    while not (outcome := _call_on_thread(scheduler, function, arguments)):
        if kind == _native.ONCE:
            raise OSError(errno.EINTR, "the process forked during this call, which is the parent's")
    if kind != _native.LASTING and time.monotonic() - start < _PROMPT_SECONDS:
        _is_daemon_slow = False
    if isinstance(outcome[0], BaseException):
        raise outcome.pop()
    return outcome.pop()


def _call_on_thread(
    scheduler: _Gevent | _Eventlet, function: Callable[..., Any], arguments: tuple[Any, ...]
) -> list[Any]:
    """A list of the result or the exception. It is empty in a child that was forked meanwhile.

    The thread is a new one: waits that last would fill the hub's pool, which resolves host names.
    """
    outcome: list[Any] = []
    stop = bytearray(1)
    process = os.getpid()
    bell = _native.bell()

    def work() -> None:
        try:
            outcome.append(_native.call_unless(stop, function, arguments))
        except BaseException as error:
            outcome.append(error)
        bell.ring()

    try:
        try:
            scheduler.start_thread(work)
        except RuntimeError:  # no more threads can be had
            return [NotImplemented]
        while not outcome and os.getpid() == process:
            wait(bell, LONGEST_SLEEP_SECONDS)
        return outcome
    finally:
        stop[0] = 1  # in case this greenlet was killed, or timed out
        bell.close()
