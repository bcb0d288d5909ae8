"""Publishing documents, reading them in place, and copying them back."""

import copy
import ctypes
import gc
import json
import math
import pickle
import sys
import tracemalloc
from collections.abc import Mapping, MutableMapping, MutableSequence, Sequence
from types import MappingProxyType

import pytest

import handled
from support import BUILD, wait_until

SAMPLE = {
    "text": "größe \0 🙂",
    "": [None, True, False, 0, -(2**63), 2**63 - 1, 1.0, -0.0, math.inf, b"\xff\0"],
    "nested": {"list": [[], {}, {"a": 1}]},
    "wide": {f"key {n}": n for n in range(100)},
}


@pytest.fixture
def sample(client, other):
    other.publish("sample", SAMPLE)
    return client.document("sample")


@pytest.fixture
def change(daemon):
    """Calls hd_value_NAME() of the C library: the package changes no value by handle."""
    library = ctypes.CDLL(str(BUILD / "lib/libhandled.so"))
    client = ctypes.c_void_p()
    assert library.hd_connect(None, ctypes.byref(client)) == 0

    def call(name, *arguments):
        converted = (ctypes.c_uint64(a) if isinstance(a, int) else a for a in arguments)
        assert getattr(library, "hd_value_" + name)(client, *converted) == 0

    yield call
    library.hd_disconnect(client)


def test_a_document_comes_back_with_its_types_and_order(sample):
    assert repr(sample.to_python()) == repr(SAMPLE)
    assert repr(list(sample[""])) == repr(SAMPLE[""])


def test_an_object_is_a_read_only_mapping(sample):
    assert isinstance(sample, Mapping) and not isinstance(sample, (MutableMapping, Sequence))
    assert (len(sample), list(sample)) == (4, list(SAMPLE))
    assert dict(sample["wide"]) == SAMPLE["wide"]
    assert list(sample.items()) == list(SAMPLE.items())
    assert sample.get("text") == SAMPLE["text"] and "nested" in sample
    for key in "absent", "\ud800", 1, (1, 2), None:
        assert key not in sample and (sample.get(key), sample.get(key, default=5)) == (None, 5)
        with pytest.raises(KeyError) as caught:
            sample[key]
        assert caught.value.args == (key,)
    with pytest.raises(TypeError):
        sample["text"] = 1


def test_an_array_is_a_read_only_sequence(client):
    numbers = list(range(10))
    client.publish("numbers", numbers)
    array = client.document("numbers")
    assert isinstance(array, Sequence) and not isinstance(array, (MutableSequence, Mapping))
    assert (array[-1], array[-10], array.index(4), array.count(3), 9 in array) == (9, 0, 4, 1, True)
    assert list(reversed(array)) == numbers[::-1]
    for part in slice(None), slice(2, -2, 3), slice(None, None, -4), slice(50, 60):
        assert array[part] == numbers[part]
    for index in 10, -11, 2**70:
        with pytest.raises(IndexError):
            array[index]
    with pytest.raises(TypeError):
        array["0"]


def test_views_compare_match_and_pickle_like_dicts_and_lists(client, sample):
    assert sample == SAMPLE == client.document("sample") == sample
    assert sample != {**SAMPLE, "text": ""} and sample["nested"]["list"] != [[], {}, {"a": 2}]
    assert sample["nested"]["list"][0] != {} and sample["nested"]["list"][1] != []
    assert repr(pickle.loads(pickle.dumps(sample))) == repr(copy.deepcopy(sample)) == repr(SAMPLE)
    match sample:
        case {"nested": {"list": [_, _, {"a": found}]}}:
            pass
    assert found == 1


def test_views_cannot_be_made_by_hand(sample):
    for kind in handled.ObjectView, handled.ArrayView:
        for make in kind, lambda: object.__new__(kind):
            with pytest.raises(TypeError):
                make()


def test_other_kinds_of_data_can_be_published(client, sample, arena):
    handle = arena.put(b"payload")
    data = (MappingProxyType({"a": bytearray(b"x")}), sample["nested"], handled.Handle(handle))
    client.publish("mixed", data)
    mixed = client.document("mixed")
    assert mixed == [{"a": b"x"}, SAMPLE["nested"], handle]
    assert type(mixed[2]) is handled.Handle and client.read(mixed[2]) == b"payload"
    assert json.dumps(mixed[2]) == str(mixed[2]) == str(handle)
    for leaf in None, 1.5, "text":
        client.publish("leaf", leaf)
        assert client.document("leaf") == leaf


def test_what_cannot_be_published_is_refused_and_changes_nothing(client, sample):
    cycle = [[]]
    cycle[0].append({"back": cycle})
    for error, message, data in [
        (TypeError, "set", {"a": [{1}]}),
        (TypeError, "keys are strings", {1: 2}),
        (UnicodeEncodeError, "surrogate", ["\ud800"]),
        (ValueError, "cycle", cycle),
        (handled.RangeError, "key", {"k" * 70_000: 1}),
    ]:
        with pytest.raises(error, match=message):
            client.publish("sample", data)
    assert client.lookup("sample") == sample.handle
    with pytest.raises(handled.NotFoundError, match="absent"):
        client.document("absent")
    with handled.connect(read_only=True) as reader, pytest.raises(PermissionError):
        reader.publish("sample", [])


def test_depth_needs_no_recursion(client):
    deep = shared = []
    for _ in range(100_000):
        deep = [deep, shared]
    client.publish("deep", deep)
    depth, node = 0, client.document("deep").to_python()
    while node:
        depth, node = depth + 1, node[0]
    assert depth == 100_000


def test_a_copy_keeps_cycles_and_sharing(client, sample, change):
    inner = sample["nested"]["list"]
    change("append", inner.handle, sample.handle)
    change("append", inner.handle, sample["wide"].handle)
    copied = sample.to_python()
    assert copied["nested"]["list"][3] is copied
    assert copied["nested"]["list"][4] is copied["wide"]
    with pytest.raises(ValueError, match="cycle"):
        client.publish("again", sample)


def test_an_unfilled_placeholder_is_an_error_and_not_a_missing_key(client, sample, change):
    placeholder = ctypes.c_uint64()
    change("new_placeholder", client.open_arena("sample").reference, ctypes.byref(placeholder))
    change("set", sample.handle, b"hole", 4, placeholder)
    assert "hole" in sample
    for call in sample.to_python, lambda: sample["hole"]:
        with pytest.raises(ValueError, match="placeholder"):
            call()


def test_any_view_keeps_its_document_after_it_is_replaced(client, other):
    other.publish("sample", SAMPLE)
    inner = client.document("sample")["nested"]["list"]
    handle, arena = inner.handle, other.open_arena("sample")
    other.publish("sample", "new")
    arena.trim()
    assert (inner, client.document("sample")) == (SAMPLE["nested"]["list"], "new")
    del inner
    wait_until(lambda: arena.trim() or other.explain(handle) != "live")


def test_a_removed_part_goes_stale_unless_it_is_held_by_itself(client, sample, change):
    removed, kept = sample["wide"], client.value(sample["nested"].handle)
    change("remove", sample.handle, b"wide", 4)
    change("remove", sample.handle, b"nested", 6)
    client.open_arena("sample").trim()
    assert list(sample) == ["text", ""] and kept == SAMPLE["nested"]
    for call in len, list, lambda view: view.get("key 1"), lambda view: "key 1" in view:
        with pytest.raises(handled.StaleHandleError):
            call(removed)


def test_views_raise_once_their_arena_or_client_is_gone(client, other, sample):
    theirs = other.document("sample")
    other.close()
    with pytest.raises(handled.ClosedError):
        theirs["text"]
    client.open_arena("sample").destroy()
    with pytest.raises(handled.StaleHandleError):
        sample["text"]


def test_reading_needs_neither_the_daemon_nor_the_client_object(daemon, sample):
    document = handled.connect().document("sample")
    gc.collect()
    with daemon.stopped():
        assert document["nested"]["list"][2]["a"] == 1 and document == SAMPLE


def test_a_finalizer_may_close_the_client_during_a_copy(client):
    class Closer:
        def __del__(self):
            client.close()

    client.publish("lists", [[n] for n in range(10_000)])
    lists = client.document("lists")
    gc.collect()
    garbage = Closer()
    garbage.cycle = garbage
    del garbage
    assert lists.to_python()[-1] == [9999] and client.closed


def test_reading_and_publishing_leak_nothing(client, sample, arena):
    handle = arena.put(b"abc")

    def work():
        client.publish("again", SAMPLE)
        assert client.document("again") == dict(sample.items()) and sample[""][1:3]
        assert client.view(handle) == client.read(handle) and client.names()
        for call in lambda: sample["absent"], lambda: client.publish("bad", [[set()]]):
            with pytest.raises((KeyError, TypeError)):
                call()

    def footprint_after(rounds):
        for _ in range(rounds):
            work()
        gc.collect()
        return tracemalloc.get_traced_memory()[0], sys.getrefcount(SAMPLE["nested"])

    tracemalloc.start()
    before, after = footprint_after(50), footprint_after(200)
    tracemalloc.stop()
    assert after[0] - before[0] < 200 * 16 and after[1] == before[1]
