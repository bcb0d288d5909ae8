"""share(), get() and empty()."""

import contextlib
import ctypes
import gc
import pickle
import warnings

import numpy
import pandas
import pytest

import handled
from support import Forked, is_in_shared_memory, overwrite_free_space, run_python

CUBE = numpy.arange(4 * 5 * 6).reshape(4, 5, 6)
ARRAYS = {
    "contiguous": CUBE,
    "fortran": numpy.asfortranarray(CUBE),
    "transposed": CUBE.transpose(1, 0, 2),
    "strided": CUBE[1:, ::2, ::3],
    "rows": CUBE[:, 1:4],
    "reversed": CUBE.astype("u1")[::-1, :, ::-1],
    "halves": CUBE.astype("f2")[..., 1],
    "broadcast": numpy.broadcast_to(CUBE.astype("f4")[0, :, :1], (3, 5, 7)),
    "scalar": numpy.array(1.5),
    "dates": CUBE.astype("datetime64[ns]")[::2],
    "durations": CUBE.astype("timedelta64[s]"),
    "big-endian": CUBE.astype(">i4"),
    "complex": CUBE.astype("clongdouble")[..., ::2],
    "text": numpy.array(["a", "bcd", "é"]),
    "records": numpy.array([(1, "2020-01-01")] * 3, [("a", "u1"), ("b", "datetime64[D]")]),
    "recarray": numpy.rec.fromarrays([[1, 2], [3.0, 4.0]]),
    "masked": numpy.ma.masked_less(CUBE, 9),
}


def home(client):
    return client.open_arena(client._session.home())


def objects(client):
    return home(client).usage()["objects"]


@pytest.mark.parametrize("thing", [None, {"a": [1, 2.5, {3}]}, bytes(200_000), len], ids=type)
def test_anything_that_pickles_comes_back(client, thing):
    shared = client.share(thing)
    assert len(pickle.dumps(shared)) < 200
    assert pickle.loads(pickle.dumps(shared)).get() == thing


@pytest.mark.parametrize("name", ARRAYS)
def test_arrays_are_read_in_place(client, name):
    array = ARRAYS[name]
    first, got = client.share([b"x" * 70_001, array]).get()
    assert first == b"x" * 70_001
    assert (type(got), got.dtype, got.shape) == (type(array), array.dtype, array.shape)
    assert got.tolist() == array.tolist()
    assert is_in_shared_memory(got.ctypes.data) and got.ctypes.data % 64 == 0
    assert got.flags.f_contiguous or not array.flags.f_contiguous
    with pytest.raises(ValueError):
        got.flags.writeable = True


def test_arrays_without_bytes_of_their_own_are_pickled(client):
    mixed, nothing = client.share((numpy.array([{}, "a"]), numpy.zeros((0, 3)))).get()
    assert mixed.tolist() == [{}, "a"] and nothing.shape == (0, 3)


def test_a_buffer_of_pointers_is_refused(client):
    with pytest.raises(TypeError, match="pointers to Python objects"):
        client.share(pickle.PickleBuffer((ctypes.py_object * 2)()))


def test_a_frame_is_read_in_place(client):
    frame = pandas.DataFrame({"x": numpy.arange(99.0), "n": range(99), "text": "a"})
    frame["when"] = pandas.date_range("2020-01-01", periods=99, tz="UTC")
    frame["kind"] = pandas.Categorical(["u", "v", "w"] * 33)
    got = client.share({"frame": frame}).get()["frame"]
    pandas.testing.assert_frame_equal(got, frame)
    for column in got.x.values, got.n.values, got.when.values, got.kind.values.codes:
        assert is_in_shared_memory(column.ctypes.data)


def test_views_outlast_the_release_and_the_client(client, other):
    shared = client.share(numpy.full(5000, 7))
    part = shared.get()[10:20]
    shared.release()
    shared.release()
    overwrite_free_space(client, home(client), 40_000)
    with pytest.raises(handled.StaleHandleError, match="it was released"):
        shared.get()

    shared = client.share(1)
    client.close()
    with pytest.raises(handled.StaleHandleError, match="shared through has ended"):
        shared.get()
    assert part.tolist() == [7] * 10


def test_views_outlast_a_private_daemon(no_daemon):
    with handled.local(timeout=600) as client:  # the fork must not wait for that
        shared, filled = client.share(numpy.full(5000, 7)), client.empty(5000)
        filled[:] = 1
        got = shared.get()
    with pytest.raises(handled.StaleHandleError, match="private daemon has ended"):
        shared.get()
    shared.release()

    def check():
        assert (got.sum(), filled.sum()) == (35_000, 5000)

    with Forked(check):
        check()


def test_an_empty_array_is_not_copied(client):
    array = client.empty((300, 200), "int32")
    with client.share({"all": array, "part": array[::-2, 5]}) as shared:
        assert home(client).usage()["bytes"] < 1.1 * array.nbytes
        got = shared.get()
        array[:] = numpy.arange(300)[:, None]
        assert got["part"].tolist() == list(range(299, 0, -2)) and not got["all"].flags.writeable
        shared.get(writable=True)["all"][0, 0] = -1
        assert array[0, 0] == -1

        del array, got
        assert shared.get()["all"][7, 7] == 7
    assert objects(client) == 0


def test_empty_takes_what_numpy_does(client):
    for shape, dtype in (3, float), ((), "u1"), ((0, 2), "i8"), ([2], "(3,)f4"), (2, "M8[s]"):
        ours, theirs = client.empty(shape, dtype), numpy.empty(shape, dtype)
        assert (ours.shape, ours.dtype, ours.flags.writeable) == (theirs.shape, theirs.dtype, True)
    with pytest.raises(TypeError, match="pointers to Python objects"):
        client.empty(3, object)
    with pytest.raises(ValueError):
        client.empty(-1)
    with pytest.raises(handled.RangeError):
        client.empty(1 << 40)


def test_an_empty_array_of_another_client_is_copied(client, other):
    array = other.empty(4)
    array[:] = 3
    shared = client.share(array)
    other.close()
    assert shared.get().tolist() == [3] * 4


def test_a_failed_share_leaves_nothing(client):
    with pytest.raises((pickle.PicklingError, AttributeError)):
        client.share([client.empty(10), lambda: 0])
    gc.collect()
    assert objects(client) == 0


def test_a_document_is_shared_by_reference_and_kept_alive(client):
    client.publish("big", {"rows": [str(n) for n in range(20_000)]})
    rows = client.document("big")["rows"]
    arena = client.arena_of(rows.handle)
    shared = client.share({"rows": rows})
    assert home(client).usage()["bytes"] < 1000
    handle = rows.handle
    del rows
    client.unbind("big")
    arena.trim()

    got = shared.get()["rows"]
    assert isinstance(got, handled.ArrayView) and (got.handle, got[-1]) == (handle, "19999")
    del got
    pickle.loads(pickle.dumps(shared)).release()
    client.share(None)
    with contextlib.suppress(handled.StaleHandleError):
        arena.trim()
    assert client.explain(handle) != "live"


def test_a_forked_child_writes_to_its_parents_empty_array(client):
    array = client.empty(3, "u1")
    with Forked(lambda: array.fill(9)):
        pass
    assert array.tolist() == [9, 9, 9]


def test_what_was_stored_by_the_first_release_of_share_still_loads(client, arena):
    pickled = b"\x80\x05\x97."
    stored = b"HDP1\1\0\0\0\4" + bytes(15) + b"\3" + bytes(7) + pickled + bytes(28) + b"abc"
    handle = arena.put(stored, type="python.shared")
    assert handled.Shared(client._session.address, handle).get() == b"abc"


def test_numpy_is_optional(daemon):
    run_python("""if True:
        import sys
        sys.modules["numpy"] = None
        import handled
        with handled.connect() as client:
            assert client.share({"a": range(3)}).get() == {"a": range(3)}
    """)


@pytest.mark.parametrize(
    "use, is_warned",
    [
        (lambda client: client.share(1), True),
        (lambda client: client.create_arena().reference, True),
        (lambda client: client.open_arena("main").alloc(1, owned=True), True),
        (lambda client: client.open_arena("main").alloc(1), False),
        (lambda client: client.share(1).release(), False),
        (lambda client: (client.share(1), client.close()), False),
    ],
)
def test_dropping_a_client_that_owns_things_warns(arena, use, is_warned):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        use(handled.connect())
    assert [warning.category for warning in caught] == [ResourceWarning] * is_warned


def test_errors_say_why_a_handle_is_stale_and_name_no_c_call(client, arena):
    def message(call, *arguments):
        with pytest.raises(OSError) as caught:
            call(*arguments)
        assert "hd_" not in str(caught.value).lower()
        return str(caught.value)

    freed, other = arena.alloc(1), arena.alloc(1)
    assert "values=True" in message(client.value, other)
    client.free(freed)
    for call in client.view, client.read, client.clone:
        assert "it was freed" in message(call, freed)
    assert "never issued" in message(client.view, other + (9 << 32))
    arena.destroy()
    assert "its arena was destroyed, by" in message(client.view, other)
    with pytest.raises(KeyError, match='"HD_NULL"'):
        client.lookup("HD_NULL")
