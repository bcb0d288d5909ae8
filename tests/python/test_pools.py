"""What workers share, and how long it lasts."""

import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool

import numpy
import pytest

import handled
import jobs
from support import Forked, become_nobody, wait_until


def usage(client):
    home = client.open_arena(client._session.home())
    home.trim()
    return {name: home.usage()[name] for name in ("objects", "bytes", "held_objects")}


def test_results_outlive_workers_that_do_one_task(client, other, context):
    inputs = [client.share([n]) for n in range(2)]
    with context.Pool(1, maxtasksperchild=1) as pool:
        results = pool.starmap(jobs.share_doubled, [(client, each) for each in inputs], 1)
    assert [result.get() for result in results] == [[0, 0], [1, 1]]

    results[0].release()
    assert usage(client)["objects"] == 3
    client.close()
    with pytest.raises(handled.StaleHandleError):
        results[1].get()


def test_a_killed_worker_leaks_nothing_and_its_input_can_be_retried(client, context):
    source = client.share(numpy.arange(5))
    before = usage(client)
    with ProcessPoolExecutor(1, context) as pool, pytest.raises(BrokenProcessPool):
        pool.submit(jobs.work_and_die, client, source).result()
    wait_until(lambda: usage(client) == before)

    with ProcessPoolExecutor(1, context) as pool:
        result = pool.submit(jobs.share_doubled, client, source).result()
    assert result.get().tolist() == [0, 2, 4, 6, 8]


def test_a_worker_may_use_a_client_that_it_inherited_unused(client, other, monkeypatch):
    monkeypatch.setattr(jobs, "inherited", client)
    with multiprocessing.get_context("fork").Pool(1, maxtasksperchild=1) as pool:
        result = pool.apply(jobs.share_doubled, (None, other.share("a")))
    other.close()
    assert result.get() == "aa"


def test_a_worker_may_close_its_copy_of_the_client(client):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        results = [pool.apply(jobs.share_and_close, (client,)) for _ in range(2)]
    assert [result.get() for result in results] == ["late", "late"]


def test_arenas_pickle(client, arena):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        handle = pool.apply(jobs.put_in, (arena, b"abc"))
    with pickle.loads(pickle.dumps(arena)) as copy:
        assert list(copy) == [handle]
    assert client.read(handle) == b"abc"


def test_a_copy_has_no_more_rights_than_its_original(arena):
    with handled.connect(read_only=True) as reader:
        client, copy = pickle.loads(pickle.dumps((reader, reader.open_arena("main"))))
    for call in client.share, copy.alloc:
        with pytest.raises(PermissionError):
            call(1)


def test_a_copy_refuses_another_instance(daemon, client):
    pickled = pickle.dumps(client.share(1))
    client.close()
    daemon.replace_instance()
    with pytest.raises(handled.StaleHandleError, match="another has the socket"):
        pickle.loads(pickled).get()


def test_a_child_can_share_after_its_parents_client_has_ended(client):
    def share():
        assert client.share(5).get() == 5

    with Forked(share):
        client.close()


def test_a_child_can_share_as_another_user(public_daemon, client):
    def share():
        become_nobody()
        assert client.share(5).get() == 5

    client.share(0).get()
    with Forked(share):
        pass
