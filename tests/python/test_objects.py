"""Clients, arenas, objects and their errors."""

import errno
import gc
import os
import pickle

import numpy
import pytest

import handled
from support import Daemon, Forked, wait_until


def test_an_object_is_zeroed_written_and_read(client, other, arena):
    handle = arena.alloc(8)
    assert type(handle) is int
    assert other.read(handle) == bytes(8)
    client.write(handle, b"abc", 2)
    assert (other.size(handle), other.read(handle, 2, 3)) == (8, b"abc")
    assert other.read(handle, 4) == b"c\0\0\0"
    assert other.read(arena.alloc(0)) == b""


def test_put_takes_any_buffer(client, arena):
    matrix = numpy.arange(6, dtype="u2").reshape(2, 3)
    for data in b"", bytearray(b"xy"), matrix, matrix.T, memoryview(b"abcdef")[::2]:
        assert client.read(arena.put(data)) == memoryview(data).tobytes()


@pytest.mark.parametrize("call", ["view", "size", "read", "clone", "resolve", "value", "arena_of"])
def test_dead_handles_raise_with_the_librarys_message(client, arena, call):
    freed = arena.alloc(8)
    client.free(freed)
    client.free(freed)
    for handle in freed, 0, 2**64 - 1, -1, 0x1234_5678_9ABC:
        with pytest.raises(handled.StaleHandleError) as caught:
            getattr(client, call)(handle)
        assert caught.value.errno == errno.ESTALE
    with pytest.raises(handled.StaleHandleError, match=f"{freed:#018x}"):
        getattr(client, call)(freed)


def test_explain_tells_why(client, arena):
    handle = arena.alloc(8)
    assert (client.explain(handle), client.explain(0)) == ("live", "null")
    client.free(handle)
    assert client.explain(handle) == "freed"


def test_wrong_arguments_are_refused(client, arena):
    handle = arena.put(b"abcd")
    assert client.read(numpy.uint64(handle)) == b"abcd"
    for error, call in [
        (TypeError, lambda: client.size("1")),
        (TypeError, lambda: client.free_many([handle, None])),
        (OverflowError, lambda: client.size(2**64 + handle)),
        (OverflowError, lambda: client.size(-(2**63) - 1)),
        (ValueError, lambda: arena.alloc(-1)),
        (ValueError, lambda: client.lookup("a\0b")),
        (ValueError, lambda: handled.connect(timeout=0)),
        (handled.InvalidError, lambda: arena.alloc(8, alignment=3)),
        (handled.InvalidError, lambda: client.bind("x" * 256, handle)),
        (handled.InvalidError, lambda: client.value(handle)),
        (handled.RangeError, lambda: client.read(handle, 5)),
        (handled.RangeError, lambda: client.read(handle, 1, 2**60)),
        (handled.RangeError, lambda: client.write(handle, b"abc", 2)),
        (FileExistsError, lambda: client.create_arena("main")),
        (handled.NotFoundError, lambda: client.open_arena("missing")),
    ]:
        with pytest.raises(error):
            call()
    assert client.read(handle) == b"abcd"


def test_errors_survive_pickling(client):
    with pytest.raises(handled.StaleHandleError) as caught:
        client.size(1)
    copy = pickle.loads(pickle.dumps(caught.value))
    assert (type(copy), copy.args) == (handled.StaleHandleError, caught.value.args)


def test_a_full_arena_allocates_all_or_nothing(client):
    arena = client.create_arena(max_objects=10)
    with pytest.raises(OSError) as caught:
        arena.alloc_many(8, 11)
    assert caught.value.errno == errno.ENOSPC
    handles = arena.alloc_many(8, 10)
    assert sorted(arena) == sorted(handles)
    client.free_many(handles[:4])
    for handle in handles[4:9]:
        client.free_later(handle)
    client.flush()
    assert list(arena) == handles[9:]


def test_a_reader_may_not_change_anything(arena):
    handle = arena.put(b"abc")
    with handled.connect(read_only=True) as reader:
        for call in reader.free, reader.clone, lambda handle: reader.write(handle, b"x"):
            with pytest.raises(PermissionError, match="read-only"):
                call(handle)
        assert reader.read(handle) == b"abc"


def test_a_with_block_destroys_only_a_temporary_arena_of_its_own(client, other):
    with client.create_arena(persistent=True) as lasting:
        kept = lasting.alloc(8)
    with client.create_arena("scratch") as scratch:
        handle = scratch.alloc(8)
        for opened in other.open_arena("scratch"), other.open_arena(scratch.reference):
            with opened:
                assert opened.id == other.arena_of(handle).id == scratch.id
        assert other.explain(handle) == "live"
    assert (other.explain(handle), other.explain(kept)) == ("arena destroyed", "live")
    with pytest.raises(handled.StaleHandleError):
        other.open_arena(scratch.reference)


def test_clones_and_owned_objects_end_with_their_client(client, other, arena):
    theirs = other.open_arena("main")
    original = arena.put(b"shared")
    clone, kept = other.clone(original), other.clone(original)
    adopted, queued = arena.alloc_many(8, 2)
    ending = [clone, adopted, queued, theirs.alloc(8, owned=True), other.create_arena().alloc(8)]
    other.disown(kept)
    other.adopt(adopted)
    client.free(original)
    assert client.read(clone) == b"shared"
    other.free_later(queued)
    other.close()
    wait_until(lambda: "live" not in map(client.explain, ending))
    assert client.read(kept) == b"shared"


def test_a_closed_client_refuses_everything(client, arena):
    handle = arena.alloc(8)
    client.view(handle)
    with arena:
        client.close()
    client.close()
    assert client.closed
    for call in client.names, client.fileno, arena.usage, lambda: client.view(handle):
        with pytest.raises(handled.ClosedError):
            call()


def test_clients_leave_no_descriptors_whether_closed_or_dropped(daemon):
    gc.collect()
    before = os.listdir("/proc/self/fd")
    for end in handled.Client.close, lambda client: None:
        client = handled.connect()
        view = client.view(client.create_arena().alloc(8))
        client.fileno()
        end(client)
        del client, view
        assert os.listdir("/proc/self/fd") == before


def test_connecting_to_nothing_names_the_path(daemon):
    with pytest.raises(FileNotFoundError, match="nothing"):
        handled.connect(daemon.socket + ".nothing")


def test_views_find_the_daemon_after_a_change_of_directory(daemon, arena, monkeypatch):
    monkeypatch.chdir(daemon.directory.name)
    with handled.connect("socket") as client:
        monkeypatch.chdir("/")
        assert client.view(arena.put(b"here")) == b"here"


def test_views_never_come_from_another_instance(daemon, client, arena):
    handle = arena.alloc(8)
    stranger = Daemon()

    def child():  # which has yet to connect for its views
        with pytest.raises(OSError, match="another instance"):
            client.view(handle)

    try:
        os.rename(stranger.socket, daemon.socket)
        with Forked(child):
            pass
    finally:
        stranger.remove()
