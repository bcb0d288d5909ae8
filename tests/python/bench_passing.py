"""Passing things between Python processes. Run by `make bench-python`.

A stream goes from this process to a forked one, with at most `window` things under way. The time
runs from the first put until the receiver has looked at the last thing, after a warm-up through the
same channel. The ways take turns, and every figure is the median of the rounds.
"""

import multiprocessing
import pickle
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from multiprocessing.shared_memory import SharedMemory
from typing import Any

import numpy
import zmq

import handled

ROUNDS = 5
FORK = multiprocessing.get_context("fork")
DICT = {"id": 123456, "name": "sensor-7", "value": 21.5, "tags": ["a", "b"]}
FRAME: Any = numpy.full((1080, 1920, 3), 7, "uint8")

FIRST_SHARE = """
import time
start = time.perf_counter()
import handled
imported = time.perf_counter()
with handled.local() as client:
    started = time.perf_counter()
    client.share({"a": 1})
    print(imported - start, started - imported, time.perf_counter() - started)
"""


class Way:
    """It is made before the fork. Each side then calls its `open_` method, for its function."""

    def open_sender(self) -> Callable[[Any], object]:
        raise NotImplementedError

    def open_receiver(self) -> Callable[[], Any]:
        raise NotImplementedError

    def close(self) -> None:
        pass


class Queued(Way):
    def __init__(self, queue: Any) -> None:
        self.queue = queue

    def open_sender(self) -> Any:
        return self.queue.put

    def open_receiver(self) -> Any:
        return self.queue.get


class ReusedSegments(Way):
    """Frames in a ring of segments. Two semaphores count the free and the filled ones."""

    def __init__(self, window: int) -> None:
        self.segments = [SharedMemory(create=True, size=FRAME.nbytes) for _ in range(window)]
        self.free, self.filled = FORK.Semaphore(window), FORK.Semaphore(0)
        self.count = 0

    def next_array(self) -> Any:
        self.count += 1
        segment = self.segments[self.count % len(self.segments)]
        return numpy.ndarray(FRAME.shape, FRAME.dtype, segment.buf)

    def open_sender(self) -> Any:
        def send(frame: Any) -> None:
            self.free.acquire()
            self.next_array()[:] = frame
            self.filled.release()

        return send

    def open_receiver(self) -> Any:
        def receive() -> Any:
            if self.count:
                self.free.release()
            self.filled.acquire()
            return self.next_array()

        return receive

    def close(self) -> None:
        for segment in self.segments:
            segment.close()
            segment.unlink()


class ZeroMQ(Way):
    """PUSH and PULL over a Unix socket. Frames go as buffers, with pyzmq's copies turned off."""

    def __init__(self, window: int, is_frames: bool) -> None:
        self.folder = tempfile.TemporaryDirectory()
        self.address = f"ipc://{self.folder.name}/socket"
        self.window, self.is_frames = window, is_frames

    def open_socket(self, kind: int) -> None:
        self.context: Any = zmq.Context()
        self.socket = self.context.socket(kind)
        self.socket.set_hwm(self.window)

    def open_sender(self) -> Any:
        self.open_socket(zmq.PUSH)
        self.socket.bind(self.address)
        send = self.socket.send
        if self.is_frames:
            return lambda frame: send(frame, copy=False)
        return lambda thing: send(pickle.dumps(thing, 5))

    def open_receiver(self) -> Any:
        self.open_socket(zmq.PULL)
        self.socket.connect(self.address)
        receive = self.socket.recv
        if self.is_frames:
            return lambda: numpy.ndarray(FRAME.shape, FRAME.dtype, receive(copy=False))
        return lambda: pickle.loads(receive())

    def close(self) -> None:
        self.context.destroy()
        self.folder.cleanup()


def stream_seconds(way: Way, thing: Any, key: Any, count: int) -> float:
    """For each thing. The receiver checks `thing[key]`."""
    batches, expected = (count // 4, count), thing[key]
    has_all = FORK.Semaphore(0)

    def receive_all() -> None:
        receive = way.open_receiver()
        for batch in batches:
            wrong = sum(receive()[key] != expected for _ in range(batch))
            has_all.release()
            if wrong:
                sys.exit(f"{wrong} things arrived changed")

    receiver = FORK.Process(target=receive_all)
    receiver.start()
    send = way.open_sender()
    for batch in batches:
        start = time.perf_counter()
        for _ in range(batch):
            send(thing)
        if not has_all.acquire(timeout=60):
            sys.exit("the receiver did not get everything")
        seconds = time.perf_counter() - start
    receiver.join()
    way.close()
    if receiver.exitcode != 0:
        sys.exit("the receiver failed")
    return seconds / count


def compare(work: str, unit: str, ways: list[tuple[str, Callable[[], float], str]]) -> None:
    """Each way is its name, its measure and its target. The first is handled's."""
    scale = {"µs": 1e6, "ms": 1e3}[unit]
    rounds = [[measure() for _, measure, _ in ways] for _ in range(ROUNDS)]
    ours, *others = (statistics.median(column) * scale for column in zip(*rounds))
    for (name, _, target), theirs in zip(ways[1:], others):
        figures = f"{ours:.3g} {unit} | {theirs:.3g} {unit} | {ours / theirs:.3g}"
        print(f"| Python, {work}, against {name} | {figures} | {target} |", flush=True)


def compare_dicts(window: int = 1024) -> None:
    def measure(way: Way, count: int) -> float:
        return stream_seconds(way, DICT, "id", count)

    compare("a stream of small dicts", "µs", [
        ("", lambda: measure(Queued(handled.Queue(window)), 100_000), ""),
        ("`multiprocessing.Queue`", lambda: measure(Queued(FORK.Queue(window)), 20_000), "≤ 0.25"),
        ("pyzmq", lambda: measure(ZeroMQ(window, False), 50_000), "none"),
    ])


def compare_frames(window: int = 4) -> None:
    def measure(way: Way, count: int) -> float:
        return stream_seconds(way, FRAME, (-1, -1, -1), count)

    compare("a stream of 1080p arrays", "ms", [
        ("", lambda: measure(Queued(handled.Queue(window)), 400), ""),
        ("`multiprocessing.Queue`", lambda: measure(Queued(FORK.Queue(window)), 16), "≤ 0.03"),
        ("reused `shared_memory`", lambda: measure(ReusedSegments(window), 400), "≤ 1.25"),
        ("pyzmq", lambda: measure(ZeroMQ(window, True), 60), "none"),
    ])


def get_seconds(shared: handled.Shared, count: int = 2000) -> float:
    start = time.perf_counter()
    for _ in range(count):
        shared.get()[-1]
    return (time.perf_counter() - start) / count


def compare_gets() -> None:
    with handled.connect() as client:
        large, small = (client.share(numpy.zeros(size, "uint8")) for size in (1 << 30, 1 << 20))
        compare("`get` of a shared 1 GiB array", "µs", [
            ("", lambda: get_seconds(large), ""),
            ("one of 1 MiB", lambda: get_seconds(small), "≤ 2"),
        ])


def report_start() -> None:
    command = [sys.executable, "-c", FIRST_SHARE]
    rounds = [map(float, subprocess.check_output(command).split()) for _ in range(2 * ROUNDS + 1)]
    for step, column in zip(("`import handled`", "`local()`", "a first `share`"), zip(*rounds)):
        print(f"| Python, {step} | {statistics.median(column) * 1e3:.3g} ms | | | none |")


GROUPS: dict[str, Callable[[], None]] = {
    "dicts": compare_dicts, "frames": compare_frames, "get": compare_gets, "start": report_start
}

if __name__ == "__main__":
    for group in sys.argv[1:] or GROUPS:
        GROUPS[group]()
