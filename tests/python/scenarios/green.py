"""usage: green.py gevent|eventlet before|after|never DAEMON_PID

Checks that every wait lets other greenlets run. The second argument says when the program is
monkey-patched, in relation to the import of handled.
"""

import contextlib
import importlib
import os
import signal
import sys
import time

name, moment, daemon_pid = sys.argv[1:]
if moment == "after":
    importlib.import_module("handled").connect().names()
green = importlib.import_module(name)
if moment != "never":
    green.monkey_patch() if name == "eventlet" else __import__("gevent.monkey").monkey.patch_all()
handled = importlib.import_module("handled")


def result_of(greenlet):
    return greenlet.wait() if name == "eventlet" else greenlet.get()


def let_others_run():
    for _ in range(3):
        green.sleep(0.002)


def until(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        green.sleep(0.002)


def failure_of(call, *arguments):
    try:
        call(*arguments)
    except Exception as error:
        return type(error)


def is_stopped():
    with open(f"/proc/{daemon_pid}/stat") as file:
        return file.read().rpartition(")")[2].split()[0] == "T"


@contextlib.contextmanager
def stopped_daemon():
    os.kill(int(daemon_pid), signal.SIGSTOP)
    until(is_stopped)
    yield
    os.kill(int(daemon_pid), signal.SIGCONT)


def events_come_to_several_waiters():
    client.watch_name("event")
    waiters = [green.spawn(client.next_event) for _ in range(2)]
    let_others_run()
    client.bind("event", handle)
    until(lambda: any(waiter.dead for waiter in waiters))
    client.unbind("event")
    assert {result_of(waiter).handle for waiter in waiters} == {handle, 0}


def more_wait_for_a_name_than_a_pool_has_threads():
    waiters = [green.spawn(client.wait, "name") for _ in range(30)]
    let_others_run()
    client.bind("name", handle)
    assert [result_of(waiter) for waiter in waiters] == [handle] * 30


def requests_wait_for_a_stopped_daemon():
    """It goes on only if this greenlet runs while all the others wait."""
    fresh = handled.connect()
    calls = [
        (lambda: client.size(arena.alloc(3 << 20)), 3 << 20),
        (lambda: client.lookup("name"), handle),
        (lambda: client.bind("once", handle), 0),
        (lambda: client.publish("document", [1]), None),
        (lambda: bytes(fresh.view(handle)), b"x"),
        (lambda: fresh.read(handle), b"x"),
        (lambda: handled.connect().lookup("name"), handle),
        (lambda: failure_of(client.lookup, "absent"), handled.NotFoundError),
    ]
    with stopped_daemon():
        waiters = [green.spawn(call) for call, _ in calls]
        let_others_run()
        assert not any(waiter.dead for waiter in waiters)
    assert [result_of(waiter) for waiter in waiters] == [result for _, result in calls]
    until(lambda: len(list(arena)) == 2)  # the allocation that was tried twice was made once


def time_outs_end_waits_and_their_threads():
    assert failure_of(client.wait, "never", 0.01) is TimeoutError
    assert failure_of(client.next_event, 0.01) is TimeoutError
    descriptors = os.listdir("/proc/self/fd")
    with stopped_daemon():
        for call in client.names, client.next_event, lambda: client.wait("never"):
            with green.Timeout(0.02, False):
                call()
                raise AssertionError("it returned")
        until(lambda: len(os.listdir("/proc/self/task")) == 1)
    assert os.listdir("/proc/self/fd") == descriptors


def closing_ends_waits():
    waiters = [
        green.spawn(failure_of, client.next_event), green.spawn(failure_of, client.wait, "never")
    ]
    let_others_run()
    client.close()
    assert [result_of(waiter) for waiter in waiters] == [handled.ClosedError] * 2


client = handled.connect(timeout=3600)
arena = client.create_arena(max_bytes=4 << 20)
handle = arena.put(b"x")

events_come_to_several_waiters()
more_wait_for_a_name_than_a_pool_has_threads()
requests_wait_for_a_stopped_daemon()
time_outs_end_waits_and_their_threads()
closing_ends_waits()
print("done")
