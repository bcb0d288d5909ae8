"""Handles, clients and views across fork and spawn."""

import multiprocessing
import os

import numpy
import pytest

import handled
from support import Forked, held, overwrite_free_space, run_python, wait_until

DATA = bytes(range(64))


def double(handle):
    with handled.connect() as client:
        view = client.view(handle)
        view[0] *= 2
        return client.arena_of(handle).put(view)


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_handles_and_errors_pass_through_a_pool(client, arena, method):
    handles = [arena.put(bytes([n])) for n in range(5)]
    with multiprocessing.get_context(method).Pool(1) as pool:
        results = pool.map(double, handles)
        with pytest.raises(handled.StaleHandleError):
            pool.apply(double, [0])
    assert [client.read(handle)[0] for handle in handles + results] == [0, 2, 4, 6, 8] * 2


def test_a_child_uses_and_closes_the_inherited_client_without_harm(client, arena):
    handle = arena.put(DATA)
    view = client.view(handle)

    def child():
        with client, arena:
            client.bind("from child", arena.put(b"hello"))
            view[0] = 99

    with Forked(child):
        pass
    assert (client.read(client.lookup("from child")), view[0]) == (b"hello", 99)


def test_an_inherited_view_is_pinned_by_the_time_fork_returns(client, arena):
    handle = arena.put(DATA)
    view = client.view(handle)

    def child():
        assert view == DATA

    with Forked(child):
        view.release()
        client.free(handle)
        overwrite_free_space(client, arena, len(DATA))
        assert held(arena) == 1
    wait_until(lambda: held(arena) == 0)


def test_a_view_that_is_made_in_the_middle_of_a_fork_is_covered_too(daemon):
    run_python("""
import os
views = []
os.register_at_fork(before=lambda: views.append(client.view(handle)))
import handled
client = handled.connect()
arena = client.create_arena()
handle = arena.put(b"abc")
reader, writer = os.pipe()
if os.fork() == 0:
    os.close(writer)
    os._exit(len(os.read(reader, 1)))
views.clear()
client.free(handle)
arena.trim()
assert arena.usage()["held_objects"] == 1
""")


@pytest.mark.parametrize("size", [64, 100_000])
def test_a_view_that_was_stale_at_the_fork_keeps_its_bytes(client, arena, size):
    stale, neighbour = arena.put(b"s" * size), arena.put(b"n" * size)
    arrays = [numpy.frombuffer(client.view(stale), "u1")]
    client.free(stale)

    def child():
        assert bytes(arrays[0]) == b"s" * size
        client.view(neighbour)[:] = b"c" * size

    with Forked(child):
        arrays.clear()
        overwrite_free_space(client, arena, size)
    assert client.read(neighbour) == b"c" * size


def test_a_view_of_a_closed_client_is_safe_in_child_and_grandchild(client, other, arena):
    handle = arena.put(DATA)
    views = [client.view(handle)]
    client.close()
    wait_until(lambda: other.explain(handle) != "live")

    def check():
        assert views[0] == DATA

    def child():
        with Forked(check):
            check()

    with Forked(child):
        views.clear()
        other.create_arena().put(b"\xee" * 64)


def test_a_fork_returns_although_the_daemon_is_silent(daemon, arena):
    with handled.connect() as owner:
        handles = [owner.open_arena("main").put(DATA) for _ in range(200)]
    with handled.connect(timeout=1) as client:
        views = [client.view(handle) for handle in handles]

        def child():
            assert views == [DATA] * 200

        with daemon.stopped(), Forked(child):
            pass


def test_an_inherited_document_outlives_the_parents_view_and_its_name(client):
    client.publish("document", {"list": [1, 2]})
    views = [client.document("document")["list"]]

    def child():
        assert views[0] == [1, 2]

    with Forked(child):
        views.clear()
        client.publish("document", None)
        client.open_arena("document").trim()


def test_forking_leaves_no_descriptors(client, arena):
    with client.view(arena.alloc(8)):
        before = os.listdir("/proc/self/fd")
        with Forked(lambda: None):
            pass
        assert os.listdir("/proc/self/fd") == before
