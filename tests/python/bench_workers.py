"""Eight workers on one shared document, against json.load in each. Run by `make bench-python`.

Both kinds of worker are new interpreters that run the same code once they have their document.
The kinds take turns, and every figure is the median of the rounds.
"""

import functools
import json
import os
import random
import selectors
import socket
import statistics
import struct
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import handled

DATA = "/usr/share/nodejs/@mdn/browser-compat-data/data.json"
WORKERS = 8
ROUNDS = 5
LOOK_UP_ROUNDS = 21

PUBLISH = f"""
import handled, json
handled.connect().publish("compat", json.load(open({DATA!r}, "rb")))
"""
OPENINGS = {
    "handled": "import handled; document = handled.connect().document('compat')",
    "json": f"import json; document = json.load(open({DATA!r}, 'rb'))",
}

# After its first answer a worker reads every value, so that all of the document is in its memory.
WORK = """
print(document["api"]["fetch"]["__compat"]["mdn_url"], flush=True)
input()
count, unread = 0, [document]
while unread:
    node = unread.pop()
    count += 1
    if not isinstance(node, (str, int, float, type(None))):
        unread.extend(node.values() if hasattr(node, "values") else node)
print(count, flush=True)
input()
"""


def daemon_pid() -> int:
    with socket.socket(socket.AF_UNIX) as connection:
        connection.connect(os.environ["HANDLED_SOCKET"])
        credentials = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)
    return int(struct.unpack("iII", credentials)[0])


def pss_mib(pid: int) -> float:
    with open(f"/proc/{pid}/smaps_rollup") as file:
        return next(int(line.split()[1]) for line in file if line.startswith("Pss:")) / 1024


def next_lines(workers: list[Any]) -> tuple[set[bytes], list[float]]:
    """What the workers print next, and when each did."""
    lines, times = set(), []
    with selectors.DefaultSelector() as selector:
        for worker in workers:
            selector.register(worker.stdout, selectors.EVENT_READ, worker.stdout)
        while selector.get_map():
            for key, _ in selector.select():
                times.append(time.perf_counter())
                lines.add(key.data.readline())
                selector.unregister(key.fileobj)
    return lines, times


def proceed(workers: list[Any]) -> None:
    for worker in workers:
        worker.stdin.write(b"\n")
        worker.stdin.flush()


def run_workers(kind: str) -> tuple[float, float, set[bytes]]:
    """Total MiB, milliseconds until all have given their first answer, and the answers."""
    command = [sys.executable, "-c", OPENINGS[kind] + WORK]
    start = time.perf_counter()
    workers = [
        subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        for _ in range(WORKERS)
    ]
    answers, times = next_lines(workers)
    proceed(workers)
    answers |= next_lines(workers)[0]
    pids = [worker.pid for worker in workers] + ([daemon_pid()] if kind == "handled" else [])
    memory = sum(map(pss_mib, pids))
    for worker in workers:
        worker.communicate(b"\n")
    return memory, (max(times) - start) * 1000, answers


def one_key_ns(document: Any, features: list[str]) -> float:
    api = document["api"]
    start = time.process_time_ns()
    for feature in features:
        api[feature]
    return (time.process_time_ns() - start) / len(features)


def five_keys_ns(document: Any, features: list[str]) -> float:
    start = time.process_time_ns()
    for feature in features:
        document["api"][feature]["__compat"]["support"]["firefox"]
    return (time.process_time_ns() - start) / len(features)


def print_row(work: str, unit: str, pairs: list[tuple[float, float]], target: str) -> None:
    ours, theirs = (statistics.median(pair[side] for pair in pairs) for side in (0, 1))
    print(f"| {work} | {ours:.0f} {unit} | {theirs:.0f} {unit} | {ours / theirs:.2f} | {target} |")


def compare_workers() -> None:
    memory, delay = [], []
    for _ in range(ROUNDS):
        ours, theirs = run_workers("handled"), run_workers("json")
        if ours[2] != theirs[2] or len(ours[2]) != 2:
            sys.exit(f"the workers disagree: {ours[2]} and {theirs[2]}")
        memory.append((ours[0], theirs[0]))
        delay.append((ours[1], theirs[1]))
    print_row("Python, 8 workers: total PSS, against `json.load`", "MiB", memory, "≤ 0.25")
    print_row("Python, 8 workers: start to first answer, against `json.load`", "ms", delay, "≤ 0.1")


def compare_look_ups() -> None:
    with open(DATA, "rb") as file:
        private = json.load(file)

    # Copies of the keys: a dict would recognise its own by their address.
    names = [name.encode().decode() for name in private["api"]]
    features = random.Random(1).choices(names, k=50_000)
    with handled.connect() as client:
        shared = client.document("compat")
        for work, measure in ("one key", one_key_ns), ("five keys deep", five_keys_ns):
            pairs = [
                (measure(shared, features), measure(private, features))
                for _ in range(LOOK_UP_ROUNDS)
            ]
            print_row(f"Python look-up, {work}, against a dict", "ns", pairs, "none")


def microseconds(work: Callable[[], object], repeats: int) -> float:
    start = time.process_time_ns()
    for _ in range(repeats):
        work()
    return (time.process_time_ns() - start) / repeats / 1000


def compare_writing() -> None:
    """json.dumps gets the options that make it write compact UTF-8 too."""
    with open(DATA, "rb") as file:
        private = json.load(file)
    with handled.connect() as client:
        shared = client.document("compat")
        for top, key, repeats in ("api", "fetch", 100), ("css", "properties", 1):
            ours = shared[top][key].to_json
            theirs = functools.partial(
                json.dumps, private[top][key], separators=(",", ":"), ensure_ascii=False
            )
            if json.loads(ours()) != private[top][key]:
                sys.exit(f"to_json() of /{top}/{key} differs from the file")
            pairs = [
                (microseconds(ours, repeats), microseconds(theirs, repeats))
                for _ in range(LOOK_UP_ROUNDS)
            ]
            work = f"Python `to_json()` of {len(ours()) // 1024} KiB, against `json.dumps`"
            print_row(work, "µs", pairs, "≤ 0.5")


if __name__ == "__main__":
    subprocess.run([sys.executable, "-c", PUBLISH], check=True)
    compare_workers()
    compare_look_ups()
    compare_writing()
