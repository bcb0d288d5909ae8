"""A private daemon, and ways to wait for other processes and threads."""

import contextlib
import os
import signal
import subprocess
import sys
import tempfile
import time
import traceback
from pathlib import Path

import handled

ROOT = Path(__file__).resolve().parents[2]
BUILD = ROOT / os.environ.get("BUILD", "build")
SCENARIOS = ROOT / "tests/python/scenarios"
PATIENCE_SECONDS = 30
NOBODY = 65534


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not condition():
        assert time.monotonic() < deadline, "the condition was never met"
        time.sleep(0.002)


class Daemon:
    def __init__(self):
        self.directory = tempfile.TemporaryDirectory(prefix="handled-python-")
        self.socket = self.directory.name + "/socket"
        self.command = [BUILD / "bin/handled", "--instance", f"python-{os.urandom(6).hex()}"]
        self.start()

    def start(self):
        # setpriv makes it end with the tests, however they end.
        self.process = subprocess.Popen(
            ["setpriv", "--pdeathsig", "KILL", *self.command, "--socket", self.socket]
        )
        wait_until(self.answers)

    def answers(self):
        assert self.process.poll() is None
        with contextlib.suppress(FileNotFoundError, ConnectionError), handled.connect(self.socket):
            return True

    def kill(self):
        self.process.kill()
        self.process.wait()

    @contextlib.contextmanager
    def stopped(self):
        self.process.send_signal(signal.SIGSTOP)
        os.waitid(os.P_PID, self.process.pid, os.WSTOPPED)
        try:
            yield
        finally:
            self.process.send_signal(signal.SIGCONT)

    def purge(self):
        self.kill()
        subprocess.run([*self.command, "--purge"], check=True)

    def replace_instance(self):
        self.purge()
        self.start()

    def remove(self):
        self.purge()
        self.directory.cleanup()


def run(*command, **options):
    """The output of a command that must succeed."""
    result = subprocess.run(command, capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def run_python(code, **options):
    return run(sys.executable, "-c", code, **options)


def run_scenario(file, *arguments):
    """Runs a program in scenarios/, for what needs a process of its own."""
    result = subprocess.run(
        [sys.executable, SCENARIOS / file, *map(str, arguments)], capture_output=True, text=True
    )
    assert (result.returncode, result.stderr) == (0, "")
    return result.stdout


class Forked:
    """A child that runs `body` only at the end of the block, and must not fail."""

    def __init__(self, body):
        reader, self.writer = os.pipe()
        self.pid = os.fork()
        if self.pid == 0:
            try:
                os.close(self.writer)
                os.read(reader, 1)
                body()
            except BaseException:
                traceback.print_exc()
                sys.stderr.flush()
                os._exit(1)
            os._exit(0)
        os.close(reader)

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        os.close(self.writer)
        assert os.waitpid(self.pid, 0)[1] == 0


def become_nobody():
    os.setgroups([])
    os.setgid(NOBODY)
    os.setuid(NOBODY)


def overwrite_free_space(client, arena, size):
    """Whatever is free and not pinned is reused and filled with 0xEE."""
    arena.trim()
    for handle in arena.alloc_many(size, 200):
        client.write(handle, b"\xee" * size)


def is_in_shared_memory(address):
    with open("/proc/self/maps") as maps:
        for line in maps:
            start, end = (int(part, 16) for part in line.split()[0].split("-"))
            if start <= address < end:
                return "/dev/shm/handled." in line
    return False


def held(arena):
    """How many objects are freed but pinned."""
    arena.trim()
    return arena.usage()["held_objects"]


def is_asleep(thread):
    """Whether it is blocked in a system call. While others sleep too, that is not for the GIL."""
    def sample():
        time.sleep(0.005)
        with open(f"/proc/self/task/{thread.native_id}/stat") as file:
            return file.read().rpartition(")")[2].split()[0] == "S"

    return sample() and sample()
