"""Real web servers, which load an application as root, fork, and give up their privileges."""

import ast
import contextlib
import os
import shutil
import signal
import socket
import subprocess

import pytest

from support import NOBODY, PATIENCE_SECONDS, SCENARIOS, overwrite_free_space, wait_until

APP = SCENARIOS / "web_app.py"


def get(path, route):
    with socket.socket(socket.AF_UNIX) as connection:
        wait_until(lambda: connection.connect_ex(path) == 0)
        connection.sendall(f"GET {route} HTTP/1.0\r\n\r\n".encode())
        with connection.makefile("rb") as response:
            return ast.literal_eval(response.read().partition(b"\r\n\r\n")[2].decode())


@contextlib.contextmanager
def serving(*command):
    if not shutil.which(command[0]):
        pytest.skip(f"{command[0]} is not installed")
    server = subprocess.Popen(command, stdin=subprocess.DEVNULL, start_new_session=True)
    try:
        yield
    finally:
        os.killpg(server.pid, signal.SIGKILL)
        server.wait()


@pytest.fixture
def path(public_daemon, client, arena):
    """Of the server's socket. What the application needs is there."""
    client.bind("frame", arena.put(b"A" * 5000))
    client.bind("private", arena.put(b"root only"))
    client.bind("public", client.create_arena(mode=0o644).put(b"for all"))
    client.publish("document", {"list": [1, 2]})
    client.publish("private document", [])
    return public_daemon.directory.name + "/http"


def check_workers(path, routes, client, arena):
    client.free(client.lookup("frame"))
    client.publish("document", None)
    client.open_arena("document").trim()
    overwrite_free_space(client, arena, 5000)

    reports = [get(path, route) for route in routes]
    assert len({report.pop("interpreter") for report in reports}) == len(routes)
    for report in reports:
        assert report == {
            "user": NOBODY,
            "inherited": ({ord("A")}, {"list": [1, 2]}),
            "private": {"refused"},
            "public": b"for all",
            "null": "stale",
            "classes": True,
        }


def test_gunicorn_with_preload_and_user(path, client, arena):
    with serving(
        "gunicorn", "--preload", f"--user={NOBODY}", f"--group={NOBODY}", f"--bind=unix:{path}",
        f"--pythonpath={SCENARIOS}", "--chdir=/", APP.stem,
    ):
        get(path, "/")
        client.wait("master let go", PATIENCE_SECONDS)  # now only the worker's own pins count
        check_workers(path, ["/"], client, arena)


def test_uwsgi_with_prefork_and_two_interpreters(path, client, arena):
    with serving(
        "uwsgi", "--plugin=python3", "--master", "--master-as-root", f"--uid={NOBODY}",
        f"--gid={NOBODY}", f"--http-socket={path}", "--manage-script-name",
        f"--mount=/one={APP}", f"--mount=/two={APP}",
    ):
        get(path, "/one")
        check_workers(path, ["/one", "/two"], client, arena)
