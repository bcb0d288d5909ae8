"""What may be stored, and how a refusal says where the value is."""

import array
import ctypes
import pickle

import numpy
import pytest

import handled
from support import run_python


class Packed(ctypes.Structure):
    _pack_ = 1
    _fields_ = [("byte", ctypes.c_char), ("things", ctypes.py_object * 2)]


class Derived(Packed):
    _fields_ = [("more", ctypes.c_int)]


class Either(ctypes.Union):
    _fields_ = [("number", ctypes.c_int), ("thing", ctypes.py_object)]


class Plain(ctypes.Structure):
    _fields_ = [("O", ctypes.c_int)]


OBJECTS = numpy.array(["a", None, 1, 2], object)
POINTERS = {
    "array": OBJECTS,
    "strided": OBJECTS[::2],
    "nested field": numpy.zeros(2, [("a", "i4"), ("b", [("c", "O", 2)])]),
    "record": numpy.zeros(2, [("a", "i4"), ("b", "O")])[0],
    "cast": memoryview(OBJECTS).cast("B"),
    "pickle buffer": pickle.PickleBuffer(memoryview(OBJECTS).cast("B")),
    "py_object": ctypes.py_object("a"),
    "py_objects": (ctypes.py_object * 2)("a", "b"),
    "packed": Derived(),
    "union": (Either * 2)(),
}


@pytest.mark.parametrize("kind", POINTERS)
def test_pointers_to_objects_are_refused_wherever_bytes_go_in(client, arena, kind):
    handle = arena.alloc(100)
    for data in POINTERS[kind], memoryview(POINTERS[kind]):
        for store in arena.put, lambda data: client.write(handle, data):
            with pytest.raises(TypeError, match="pointers to Python objects"):
                store(data)
        with pytest.raises(TypeError, match="at '/data'"):
            client.publish("document", {"data": data})
    assert (list(arena), client.read(handle), client.names()) == ([handle], bytes(100), {})


def test_other_buffers_are_stored(client, arena):
    for data in numpy.ones(2, [("O", "i4"), ("Oh", "f8")]), Plain(7), array.array("i", [1, 2]):
        assert client.read(arena.put(data)) == bytes(data)
    times, handle = numpy.array([1, 2], "datetime64[s]"), arena.alloc(16)
    client.write(handle, times)
    assert client.read(handle) == times.tobytes()


def test_numpy_scalars_publish_as_numbers_and_bools(client):
    client.publish("document", [
        numpy.int8(-3), numpy.uint64(2**63 - 1), numpy.float16(0.5), numpy.float32(1.5),
        numpy.longdouble(2), numpy.bool_(True), numpy.bool_(False), numpy.str_("text"),
    ])
    expected = [-3, 2**63 - 1, 0.5, 1.5, 2.0, True, False, "text"]
    assert repr(client.document("document").to_python()) == repr(expected)


def test_publishing_does_not_import_numpy(daemon):
    assert run_python("""
import array, sys, handled
try:
    handled.connect().publish("document", [memoryview(array.array("i")), set()])
except TypeError:
    print("numpy" in sys.modules, "ctypes" in sys.modules)
""") == "False False\n"


CYCLE = []
CYCLE.append(CYCLE)


@pytest.mark.parametrize("error, value, rest", [
    (TypeError, set(), ""),
    (TypeError, numpy.complex64(1), ""),
    (TypeError, numpy.timedelta64(1, "s"), ""),
    (TypeError, numpy.zeros(1), ""),
    (TypeError, {"fine": 1, 2: 3}, ""),
    (OverflowError, handled.Handle(2**64), ""),
    (UnicodeEncodeError, "\ud800", ""),
    (UnicodeEncodeError, {"\ud800": 1}, "/\\ud800"),
    (ValueError, CYCLE, "/0"),
], ids=lambda thing: type(thing).__name__)
def test_a_refusal_gives_the_path(client, error, value, rest):
    with pytest.raises(error) as caught:
        client.publish("document", {"before": [[]], "a/b~": [{}, {"\n": value}]})
    assert str(caught.value).endswith(f"(at '/a~1b~0/1/\\n{rest}')")


def test_paths_at_the_extremes(client):
    with pytest.raises(TypeError, match="at the top level"):
        client.publish("document", set())
    with pytest.raises(handled.RangeError, match=r"at '/0/k+\.\.\.k+'") as caught:
        client.publish("document", [{"k" * 70_000: 1}])
    assert len(str(caught.value)) < 1000
