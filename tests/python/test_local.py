"""Private daemons."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import handled
import jobs
from support import BUILD, Forked, run_python, wait_until

pytestmark = pytest.mark.usefixtures("no_daemon")


def daemon_of(client):
    return client._session.after_close.__self__


def traces(instance, socket):
    return [*Path("/dev/shm").glob(f"handled.{instance}.*"), *filter(Path.exists, [socket.parent])]


def traces_of(daemon):
    return traces(daemon._instance, Path(daemon.socket))


def test_it_is_the_default_while_it_lasts_and_leaves_nothing(no_daemon):
    with handled.local() as client:
        daemon = daemon_of(client)
        client.publish("settings", [1])
        with handled.connect() as other:
            assert other.document("settings") == [1]
        assert len(traces_of(daemon)) > 2
    assert traces_of(daemon) == [] and not daemon._is_running()
    assert os.environ["HANDLED_SOCKET"] == no_daemon
    with pytest.raises(FileNotFoundError, match=r"handled\.local\(\)"):
        handled.connect()


def test_several_may_end_in_any_order(no_daemon):
    first, second, third = handled.local(), handled.local(), handled.local()
    for ending, default in (second, third), (third, first):
        ending.close()
        with handled.connect() as client:
            assert client.instance_id == default.instance_id
    first.close()
    assert os.environ["HANDLED_SOCKET"] == no_daemon


def test_children_find_the_daemon_of_their_time(context):
    for _ in range(2):  # the second time, a fork server is running already
        with handled.local() as client, context.Pool(1) as pool:
            assert pool.apply(jobs.default_instance) == client.instance_id
    with context.Pool(1) as pool, pytest.raises(FileNotFoundError):
        pool.apply(jobs.default_instance)


def test_a_forked_child_that_closes_the_client_does_not_end_it():
    with handled.local() as client:
        with Forked(client.close):
            pass
        assert client.share(1).get() == 1


STARTER = """
import handled, os, sys, time
client = handled.local()
client.share(bytes(1 << 20))
daemon = client._session.after_close.__self__
if os.fork() == 0:
    sys.stdin.read()
    os._exit(0)
print(daemon._instance, daemon.socket, flush=True)
time.sleep(60)
"""


@pytest.mark.parametrize("kill", [os.kill, os.killpg], ids=["alone", "with its group"])
def test_it_ends_when_its_starter_is_killed(kill):
    pipes = dict(stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
    with subprocess.Popen([sys.executable, "-c", STARTER], start_new_session=True, **pipes) as run:
        instance, socket = run.stdout.readline().split()
        assert traces(instance, Path(socket))
        kill(run.pid, signal.SIGKILL)
        wait_until(lambda: not traces(instance, Path(socket)))


def test_closing_removes_what_a_killed_daemon_left():
    with handled.local(timeout=0.05) as client:
        daemon = daemon_of(client)
        os.kill(daemon._pid, signal.SIGKILL)
    assert traces_of(daemon) == []


def test_it_is_no_child_and_keeps_no_descriptor_of_its_starter():
    run_python("""if True:
        import handled, os
        reader, writer = os.pipe()
        os.set_inheritable(writer, True)
        with handled.local():
            os.close(writer)
            assert os.read(reader, 1) == b""
            try:
                raise SystemExit(f"it has a child: {os.waitpid(-1, os.WNOHANG)}")
            except ChildProcessError:
                pass
    """)


def test_a_failure_to_start_says_why(monkeypatch):
    monkeypatch.setenv("TMPDIR", "/nonexistent")
    with pytest.raises(OSError, match='cannot make a directory in "/nonexistent"'):
        handled.local()


@pytest.mark.parametrize(
    "arguments, cause",
    [
        (["0"], "not a process id"),
        (["2147483647"], "cannot watch process"),
        (["1", "--purge"], "an instance of its own"),
        (["1", "--run", "true"], "exclude each other"),
    ],
)
def test_the_daemon_refuses_a_wrong_starter(arguments, cause):
    command = [BUILD / "bin/handled", "--private-for", *arguments]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode != 0 and cause in result.stdout + result.stderr


def test_importing_loads_nothing_that_reading_does_not_need():
    loaded = run_python("import sys, handled; print(*sys.modules)").split()
    assert not {"pickle", "numpy", "multiprocessing", "threading", "typing"} & set(loaded)
