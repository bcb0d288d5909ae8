"""Changing documents in place, and reading them meanwhile."""

import json
import multiprocessing
import time

import pytest

import handled
from support import PATIENCE_SECONDS

SHOP = {"stock": {"apples": 5}, "orders": []}
FORK = multiprocessing.get_context("fork")


@pytest.fixture
def shop(client, other):
    client.publish("shop", SHOP)
    return other.document("shop")


def test_each_change_shows_in_a_view_that_is_open(client, shop):
    client.set("shop", "/orders/-", {"note": b"\xff"})
    client.set("shop", "/stock/a~1b", 2)
    client.delete("shop", "/stock/apples")
    assert shop == {"stock": {"a/b": 2}, "orders": [{"note": b"\xff"}]}
    assert (client.increment("shop", "/n"), client.increment("shop", "/n", by=-3)) == (1, -2)
    client.merge("shop", {"orders": None, "stock": {"pears": 1}})
    client.patch("shop", [{"op": "move", "from": "/n", "path": "/stock/n"}])
    assert shop == {"stock": {"a/b": 2, "pears": 1, "n": -2}}


def test_a_refusal_names_its_cause_and_changes_nothing(client, shop):
    first = {"op": "remove", "path": "/orders"}
    test = {"op": "test", "path": "/stock/apples", "value": 4}
    for error, message, call, arguments in [
        (handled.ConflictError, "operation 2 of 2", client.patch, ([first, test],)),
        (handled.InvalidError, "operation 2", client.patch, ([first, {"op": "?", "path": ""}],)),
        (TypeError, "'/1/value'", client.patch, ([first, {**test, "value": set()}],)),
        (handled.NotFoundError, "absent", client.delete, ("/absent",)),
        (handled.RangeError, "apples", client.increment, ("/stock/apples", 2**63 - 1)),
        (OverflowError, "too", client.increment, ("/stock/apples", 2**63)),
        (handled.InvalidError, "orders", client.increment, ("/orders",)),
        (ValueError, "null", client.delete, ("/orders\0/0",)),
    ]:
        with pytest.raises(error, match=message):
            call("shop", *arguments)
    with handled.connect(read_only=True) as reader, pytest.raises(PermissionError):
        reader.merge("shop", {"orders": None})
    assert shop == SHOP


def test_a_watch_hears_of_edits(client, other, shop):
    watch = other.watch_name("shop")
    list(other.events())
    client.increment("shop", "/n")
    event = other.next_event(PATIENCE_SECONDS)
    assert (event.kind, event.edited, event.watch) == ("name", True, watch)
    assert (event.name, event.handle) == ("shop", shop.handle)
    client.publish("shop", [])
    event = other.next_event(PATIENCE_SECONDS)
    assert (event.kind, event.edited) == ("name", False)


def test_processes_lose_no_update(client):
    def work():
        for _ in range(100):
            client.increment("counts", "/added")
            while True:
                seen = client.document("counts")["swapped"]
                try:
                    client.patch("counts", [
                        {"op": "test", "path": "/swapped", "value": seen},
                        {"op": "replace", "path": "/swapped", "value": seen + 1},
                    ])
                    break
                except handled.ConflictError:
                    pass

    client.publish("counts", {"swapped": 0})
    workers = [FORK.Process(target=work) for _ in range(3)]
    for worker in workers:
        worker.start()
    for worker in workers:
        worker.join()
    assert client.document("counts") == {"swapped": 300, "added": 300}


@pytest.mark.parametrize("read", [
    lambda view: view.to_python(), lambda view: json.loads(view.to_json())
], ids=["to_python", "to_json"])
def test_a_reader_beside_a_busy_writer_never_sees_half_a_patch(client, read):
    def write():
        for n in range(10**9):
            client.patch("pair", [
                {"op": "replace", "path": path, "value": n} for path in ("/0", "/50001")
            ])

    client.publish("pair", [0, *range(50_000), 0])
    view, seen = client.document("pair"), set()
    writer = FORK.Process(target=write)
    writer.start()
    try:
        deadline = time.monotonic() + PATIENCE_SECONDS
        while len(seen) < 50:
            copy = read(view)
            assert copy[0] == copy[-1] and time.monotonic() < deadline
            seen.add(copy[0])
    finally:
        writer.kill()
        writer.join()
