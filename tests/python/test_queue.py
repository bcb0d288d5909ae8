"""handled.Queue within one process, and beside multiprocessing's."""

import asyncio
import ctypes
import errno
import gc
import multiprocessing
import pickle
import queue
import signal
import threading
import time

import numpy
import pytest

import handled
from support import BUILD, is_asleep, is_in_shared_memory, run_python, wait_until

pytestmark = pytest.mark.usefixtures("daemon")


@pytest.fixture(params=[handled.Queue, multiprocessing.JoinableQueue], ids=["ours", "theirs"])
def either(request):
    """What holds for theirs must hold for ours."""
    return request.param


def test_a_bounded_queue_fills_and_drains(either):
    tasks = either(2)
    assert (tasks.empty(), tasks.full(), tasks.qsize()) == (True, False, 0)
    tasks.put("a")
    tasks.put_nowait(None)
    assert (tasks.full(), tasks.qsize()) == (True, 2)
    for arguments in (False,), (False, 60), (True, 0), (True, -1), (True, 0.01):
        with pytest.raises(queue.Full):
            tasks.put("b", *arguments)
    assert [tasks.get(), tasks.get(timeout=30)] == ["a", None]
    for arguments in (False,), (False, 60), (True, 0), (True, -1), (True, 0.01):
        with pytest.raises(queue.Empty):
            tasks.get(*arguments)


def test_tasks_are_counted(either):
    tasks = either()
    tasks.join()
    tasks.put(1)
    tasks.put(2)
    tasks.task_done()  # before any get()
    joiner = threading.Thread(target=tasks.join)
    joiner.start()
    assert (tasks.get(), tasks.get()) == (1, 2)
    joiner.join(0.05)
    assert joiner.is_alive()
    tasks.task_done()
    joiner.join()
    with pytest.raises(ValueError, match="too many times"):
        tasks.task_done()
    tasks.join()


def test_a_closed_queue_refuses(either):
    tasks = either()
    tasks.close()
    tasks.join_thread()
    tasks.cancel_join_thread()
    for call in tasks.get, lambda: tasks.put(1):
        with pytest.raises(ValueError, match="is closed"):
            call()


def test_a_pipe_can_be_sent(either):
    tasks, (near, far) = either(), multiprocessing.Pipe()
    tasks.put(far)
    tasks.get().send("through")
    assert near.recv() == "through"
    multiprocessing.resource_sharer.stop()


def test_a_time_out_lasts_as_long_as_it_says():
    start = time.monotonic()
    with pytest.raises(queue.Empty):
        handled.Queue().get(timeout=0.12)
    assert time.monotonic() - start >= 0.12


def test_an_unbounded_queue_grows_and_keeps_order_with_no_thread():
    threads = threading.active_count()
    tasks = handled.Queue()
    for number in range(30_000):
        tasks.put_nowait(number)
    assert (tasks.qsize(), tasks.full(), threading.active_count()) == (30_000, False, threads)
    assert [tasks.get_nowait() for _ in range(30_000)] == list(range(30_000))


def test_what_cannot_be_pickled_raises_in_put_and_harms_nothing():
    tasks = handled.Queue()
    with pytest.raises(TypeError):
        tasks.put([numpy.ones(3), threading.Lock()])
    tasks.put("next")
    assert (tasks.get(), tasks.empty()) == ("next", True)


@pytest.mark.parametrize("length", [3, 100_000])
def test_arrays_arrive_writable_and_stay(length):
    tasks, source = handled.Queue(), numpy.arange(2 * length)
    source.flags.writeable = False
    tasks.put({"all": source, "half": source[::2]})
    got = tasks.get()
    got["all"] += 1
    for _ in range(50):
        tasks.put(numpy.zeros(3 * length))
        tasks.get()
    tasks.destroy()
    assert numpy.array_equal(got["all"], source + 1) and numpy.array_equal(got["half"], source[::2])
    assert is_in_shared_memory(got["all"].ctypes.data) == (length > 3)


def test_take_finishes_its_task_unless_the_block_raises():
    tasks = handled.Queue(2)
    tasks.put("first")
    tasks.put("second")
    with pytest.raises(KeyError), tasks.take():
        raise KeyError
    with tasks.take() as first:
        assert (first, tasks.qsize(), tasks.full()) == ("first", 1, True)
        tasks.task_done()
    joiner = threading.Thread(target=tasks.join)
    with tasks.take():
        joiner.start()
        joiner.join(0.05)
        assert joiner.is_alive()
    joiner.join()
    with pytest.raises(queue.Empty), tasks.take(timeout=0):
        pass


class Unloadable:
    def __reduce__(self):
        return int, ("not a number",)


def test_what_cannot_be_unpickled_does_not_block_take():
    tasks = handled.Queue()
    tasks.put(Unloadable())
    with pytest.raises(ValueError), tasks.take():
        pass
    tasks.join()


def test_threads_share_one_queue_object():
    tasks, got = handled.Queue(4), []
    getters = [threading.Thread(target=got.extend, args=[iter(tasks.get, None)]) for _ in range(4)]
    for getter in getters:
        getter.start()
    for thing in [*range(2000), *[None] * 4]:
        tasks.put(thing)
    for getter in getters:
        getter.join()
    assert sorted(got) == list(range(2000))


@pytest.mark.parametrize("call", ["get", "put", "join"])
def test_ctrl_c_ends_a_wait(call):
    tasks = handled.Queue(1)
    if call != "get":
        tasks.put("only")
    main = threading.current_thread()

    def interrupt():  # it could not run if the wait kept the GIL
        wait_until(lambda: is_asleep(main))
        signal.pthread_kill(main.ident, signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        threading.Thread(target=interrupt).start()
        getattr(tasks, call)(*[1] * (call == "put"))
    assert tasks.qsize() == (call != "get")


def test_a_signal_that_raises_nothing_does_not_end_a_wait():
    tasks = handled.Queue()
    before = signal.signal(signal.SIGALRM, lambda *_: tasks.put("from the handler"))
    try:
        signal.setitimer(signal.ITIMER_REAL, 0.02)
        assert tasks.get() == "from the handler"
    finally:
        signal.signal(signal.SIGALRM, before)


def test_destroying_ends_a_wait_and_says_why():
    tasks = handled.Queue()
    threading.Timer(0.02, tasks.destroy).start()
    for call in tasks.get, tasks.join, lambda: tasks.put(1):
        with pytest.raises(handled.StaleHandleError, match="it was destroyed"):
            call()


def test_a_marked_end_comes_after_the_last_thing():
    tasks = handled.Queue()
    tasks.put(1)
    tasks.mark_end()
    with pytest.raises(BrokenPipeError):
        tasks.put(2)
    assert tasks.get() == 1
    with pytest.raises(EOFError):
        tasks.get()


def test_asyncio_tasks_wait_for_each_other_and_may_be_cancelled():
    tasks, got = handled.Queue(1), []

    async def consume():
        while True:
            got.append(await tasks.get_async())
            tasks.task_done()
            async with tasks.take() as thing:
                got.append(thing)

    async def main():
        with pytest.raises(queue.Empty):
            await tasks.get_async(0.01)
        with pytest.raises(asyncio.TimeoutError):
            await asyncio.wait_for(tasks.get_async(), 0.01)
        await tasks.put_async(0)
        with pytest.raises(queue.Full):
            await tasks.put_async("refused", 0.01)
        with pytest.raises(asyncio.TimeoutError):
            await asyncio.wait_for(tasks.put_async("cancelled"), 0.01)

        consumers = [asyncio.create_task(consume()) for _ in range(3)]
        await asyncio.gather(*(tasks.put_async(number) for number in range(1, 100)))
        await tasks.join_async()
        for consumer in consumers:
            consumer.cancel()

    asyncio.run(main())
    assert sorted(got) == list(range(100))


@pytest.mark.parametrize("library", ["gevent", "eventlet"])
def test_greenlets_wait_for_each_other(library):
    run_python(f"""if True:
        import handled, {library} as green
        tasks, got = handled.Queue(1), []
        def consume():
            for number in iter(tasks.get, None):
                got.append(number)
                tasks.task_done()
        green.spawn(consume)
        green.sleep(0)
        for number in range(50):
            tasks.put(number)
        tasks.join()
        assert got == list(range(50))
    """)


class Message(ctypes.Structure):
    _fields_ = [("handle", ctypes.c_uint64), ("data", ctypes.c_void_p), ("size", ctypes.c_size_t),
                ("rest", ctypes.c_uint64 * 5)]


def test_raw_messages_go_to_and_from_c(client, arena):
    c = ctypes.CDLL(BUILD / "lib/libhandled.so")
    connection, end, handle = ctypes.c_void_p(), ctypes.c_void_p(), ctypes.c_uint64()
    message = Message()
    assert c.hd_connect(None, ctypes.byref(connection)) == 0
    reference = ctypes.c_uint64(arena.reference)
    assert c.hd_queue_create(connection, reference, None, ctypes.byref(handle)) == 0
    assert c.hd_queue_open(connection, handle, ctypes.byref(end)) == 0
    client.bind("jobs", handle.value)
    jobs = handled.Queue.open("jobs", raw=True)

    def send_from_c(data):
        assert c.hd_queue_loan(end, ctypes.c_size_t(len(data) + 9), ctypes.byref(message)) == 0
        ctypes.memmove(message.data, data, len(data))
        message.size = len(data)
        assert c.hd_queue_send(end, ctypes.byref(message), 0) == 0

    for data in b"", b"\x80small", b"large" * 2000:
        send_from_c(data)
        assert jobs.get() == data
        jobs.task_done()
        jobs.put(data)
        assert c.hd_queue_receive(end, 0, ctypes.byref(message)) == 0
        assert ctypes.string_at(message.data, message.size) == data
        assert c.hd_queue_done(end, ctypes.byref(message)) == 0
    jobs.join()

    send_from_c(b"no pickle")
    with pytest.raises(handled.InvalidError, match="raw=True"):
        handled.Queue.open("jobs").get()
    for wrong in "text", numpy.array([None]):
        with pytest.raises(TypeError):
            jobs.put(wrong)
    c.hd_disconnect(connection)


def test_those_who_open_it_by_name_share_its_count_of_tasks():
    tasks = handled.Queue(3, name="tasks")
    tasks.put(1)
    assert handled.Queue.open("tasks").get() == 1
    tasks.task_done()
    handled.Queue.open(tasks.handle).join()
    with pytest.raises(FileExistsError):
        handled.Queue(name="tasks")
    with pytest.raises(handled.InvalidError, match=r"Queue\.open"):
        handled.Broadcast.open("tasks")


def test_it_is_freed_when_nobody_has_it(client):
    tasks = handled.Queue()
    handle, pickled = tasks.handle, pickle.dumps(tasks)
    tasks.put("kept")
    del tasks
    copy = pickle.loads(pickled)
    handled.Queue()
    assert copy.get() == "kept"
    del copy
    gc.collect()
    last = handled.Queue().handle
    assert client.explain(handle) == client.explain(last) == "arena destroyed"


def test_it_ends_with_a_client_that_it_was_given(other):
    tasks = handled.Queue(client=other)
    tasks.put(1)
    other.close()
    with pytest.raises(handled.ClosedError):
        tasks.get()


def test_a_daemon_that_restarts_loses_nothing(daemon):
    tasks = handled.Queue()
    tasks.put(numpy.ones(10_000))
    daemon.kill()
    daemon.start()
    assert tasks.get().sum() == 10_000
    tasks.task_done()
    tasks.join()


def test_a_message_that_can_never_fit_fails_at_once():
    with pytest.raises(OSError) as caught:
        handled.Queue().put(numpy.broadcast_to(0, 1 << 40))
    assert caught.value.errno in (errno.ERANGE, errno.ENOSPC)
