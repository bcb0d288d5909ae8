"""handled.Queue between processes, some of which die."""

import multiprocessing
import os
import queue
import subprocess
import sys
from pathlib import Path

import numpy
import pytest

import handled
import jobs
from support import SCENARIOS, Forked, run, run_python, wait_until

FORK = multiprocessing.get_context("fork")


def start(context, job, *arguments):
    process = context.Process(target=job, args=arguments)
    process.start()
    return process


def test_workers_do_the_tasks_and_results_outlive_them(daemon, context):
    tasks, results = handled.Queue(4), handled.Queue()
    workers = [start(context, jobs.double_all, tasks, results) for _ in range(2)]
    for task in [*(numpy.full(2000, number) for number in range(20)), None, None]:
        tasks.put(task)
    tasks.join()
    assert results.qsize() == 20
    for worker in workers:
        worker.join()
    assert sorted(results.get().sum() for _ in range(20)) == list(range(0, 80_000, 4000))


def test_a_task_whose_worker_is_killed_comes_again_and_join_stays_right(daemon, context):
    tasks = handled.Queue()
    tasks.put(numpy.arange(5000))
    start(context, jobs.die_in_take, tasks).join()
    with tasks.take(timeout=30) as task:
        assert task.sum() == 4999 * 2500
    tasks.join()


def test_a_task_that_kills_every_worker_is_set_aside(daemon):
    tasks = handled.Queue(max_deliveries=2)
    tasks.put("poison")
    for _ in range(2):
        start(FORK, jobs.die_in_take, tasks).join()
    tasks.join()
    assert tasks.get_set_aside() == "poison"
    for call in tasks.get_set_aside, tasks.get_nowait:
        with pytest.raises(queue.Empty):
            call()


def test_killed_putters_leave_order_and_the_count_of_tasks_right(daemon):
    tasks, counts = handled.Queue(8), [0] * 3
    putters = [start(FORK, jobs.put_range, tasks, key, 10**9) for key in range(3)]

    def get():
        key, number = tasks.get()
        assert number == counts[key]
        counts[key] += 1
        tasks.task_done()

    while min(counts) < 100:
        get()
    for putter in putters:
        putter.kill()
        putter.join()
    with pytest.raises(queue.Empty):
        while True:
            with tasks.take(timeout=0.05):
                pass
    tasks.join()


def test_a_child_keeps_a_queue_that_its_parent_has_dropped(daemon):
    queues = [handled.Queue()]
    queues[0].put("kept")

    def get():
        assert queues[0].get_nowait() == "kept"

    with Forked(get):
        queues.clear()
        handled.Queue()


def test_a_fork_inside_take_leaves_the_task_to_the_parent(daemon):
    tasks = handled.Queue()
    tasks.put("mine")
    taking = tasks.take()
    with pytest.raises(KeyError), taking:
        with Forked(lambda: taking.__exit__(None, None, None)):
            pass
        raise KeyError
    assert tasks.get_nowait() == "mine"


@pytest.mark.parametrize("method", ["fork", "spawn", "forkserver"])
def test_with_no_daemon_it_starts_one_that_ends_with_the_program(no_daemon, method):
    socket = run_python(f"""if True:
        import handled, jobs, multiprocessing
        results = handled.Queue()
        context = multiprocessing.get_context({method!r})
        context.Process(target=jobs.put_range, args=(results, "key", 1)).start()
        assert results.get() == ("key", 0)
        assert handled.Queue()._session is results._session
        try:
            handled.connect()
        except FileNotFoundError:
            print(results._session.address[0].decode())
    """, env={**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}).strip()
    assert socket
    wait_until(lambda: not Path(socket).parent.exists())


def test_a_small_dev_shm_makes_put_wait_or_fail_clearly(no_daemon):
    private = ["unshare", "--mount", "sh", "-c"]
    mount = "mount -t tmpfs -o size=64m tmpfs /dev/shm"
    if subprocess.run([*private, mount], capture_output=True).returncode != 0:
        pytest.skip("needs a mount namespace")
    run(*private, f'{mount} && exec "$@"', "-", sys.executable, SCENARIOS / "small_shm.py")


def test_a_queue_that_outlives_its_private_daemon_raises_and_delays_no_exit(no_daemon):
    run_python("""if True:
        import handled, threading
        def get():
            try:
                tasks.get()
            except handled.StaleHandleError:
                outcomes.append("stale")
        with handled.local():
            tasks, outcomes = handled.Queue(), []
            tasks.put(1)
            tasks.get()
            waiter = threading.Thread(target=get)
            waiter.start()
            waiter.join(0.05)
        waiter.join()
        get()
        assert outcomes == ["stale"] * 2
    """, env={**os.environ, "HANDLED_TIMEOUT_MS": "600000"}, timeout=15)
