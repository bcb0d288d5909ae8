"""Programs that fork in any way, close all descriptors, or change their user."""

import ctypes
import subprocess
import sys

import pytest

import handled
from support import (
    SCENARIOS, Forked, become_nobody, held, overwrite_free_space, run_python, wait_until
)


@pytest.mark.parametrize("way", ["os.fork", "fork", "daemon", "_Fork"])
def test_a_daemon_keeps_its_views_and_its_own_descriptors(client, arena, way):
    if way == "_Fork" and not hasattr(ctypes.CDLL(None), way):
        pytest.skip("this C library has no _Fork()")
    handle = arena.put(b"A" * 5000)
    client.publish("document", {"list": [1, 2]})
    command = [sys.executable, SCENARIOS / "daemonizing.py", way, str(handle)]
    with subprocess.Popen(command, stdin=-1, stdout=-1, text=True) as program:
        assert program.stdout.readline() == "ready\n"
        client.free(handle)
        client.publish("document", None)
        client.open_arena("document").trim()
        overwrite_free_space(client, arena, 5000)
        assert held(arena) == 1
        assert program.communicate("\n")[0] == "{65} {'list': [1, 2]}\nafter works\nTrue\n"
    wait_until(lambda: held(arena) == 0)


def test_a_child_without_fork_handlers_leaves_its_parent_unharmed(daemon):
    if not hasattr(ctypes.CDLL(None), "_Fork"):
        pytest.skip("this C library has no _Fork()")
    assert run_python("""
import ctypes, os, sys, handled
client = handled.connect()
arena = client.create_arena()
handle = arena.put(b"parent")
view = client.view(handle)
if ctypes.PyDLL(None)._Fork() == 0:
    client.bind("child", arena.put(b"child!"))
    assert client.view(handle) == view
    sys.exit(client.close())
assert os.wait()[1] == 0
client.free(handle)
arena.put(b"second")
arena.trim()
print(arena.usage()["held_objects"], client.read(client.lookup("child")))
""") == "1 b'child!'\n"


def calls_on(client, arena, handle, value):
    return [
        lambda: client.size(handle),
        lambda: client.read(handle),
        lambda: client.write(handle, b"root"),
        lambda: client.view(handle),
        lambda: client.value(value),
        lambda: arena.alloc(8),
    ]


@pytest.mark.parametrize("is_used_as_root", [False, True])
@pytest.mark.parametrize("first", range(6))
def test_every_call_of_a_worker_has_its_new_identity(
    public_daemon, client, arena, first, is_used_as_root
):
    handle, public = arena.put(b"root"), client.create_arena(mode=0o644).put(b"for all")
    client.publish("document", {"key": 1})
    view, document = client.view(handle), client.document("document")
    calls = calls_on(client, arena, handle, document.handle)

    def worker():
        for call in calls if is_used_as_root else ():
            call()
        become_nobody()
        for call in calls[first:] + calls[:first]:
            with pytest.raises(PermissionError):
                call()
        with pytest.raises(handled.NotFoundError):
            client.document("document")
        assert client.view(public) == b"for all" and client.view(public).readonly
        assert (view, document["key"]) == (b"root", 1)

    with Forked(worker):
        pass


def test_a_process_that_never_forked_keeps_the_identity_it_connected_with(public_daemon, client):
    client.publish("document", {"key": 1})
    handle = client.create_arena().put(b"root")
    assert run_python(f"""
import os, handled
client = handled.connect()
os.setgroups([]), os.setgid(65534), os.setuid(65534)
print(client.read({handle}), bytes(client.view({handle})), client.document("document")["key"])
""") == "b'root' b'root' 1\n"


def test_closing_releases_documents_although_a_view_remains(client, other, arena):
    client.publish("document", {"list": list(range(1000, 1100))})
    values = client.open_arena("document")
    view, document = other.view(arena.put(b"x")), other.document("document")
    client.publish("document", [])
    values.trim()
    before = values.usage()["bytes"]
    other.close()
    values.trim()
    assert values.usage()["bytes"] < before and view == b"x"
    with pytest.raises(handled.ClosedError):
        len(document)


def test_a_view_and_a_document_fit_under_a_limit_of_address_space(daemon):
    assert run_python("""
import resource, handled
resource.setrlimit(resource.RLIMIT_AS, (8 << 30, 8 << 30))
client = handled.connect()
client.publish("document", {"key": 1})
print(client.document("document")["key"], bytes(client.view(client.create_arena().put(b"x"))))
""") == "1 b'x'\n"


def test_a_process_maps_an_arena_once(client, other, arena):
    def address(view):
        return ctypes.addressof(ctypes.c_char.from_buffer(view))

    handle = arena.put(b"x")
    views = client.view(handle), other.view(handle)
    assert address(views[0]) == address(views[1])
