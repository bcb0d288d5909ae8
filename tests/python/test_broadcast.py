"""Broadcasts."""

import asyncio
import pickle
import queue

import numpy
import pytest

import handled
import jobs

pytestmark = pytest.mark.usefixtures("daemon")


def test_every_process_gets_every_thing(context):
    numbers, results = handled.Broadcast(128), handled.Queue()
    readers = [context.Process(target=jobs.sum_broadcast, args=(numbers, results)) for _ in "ab"]
    for reader in readers:
        reader.start()
    assert [results.get(), results.get()] == ["ready"] * 2
    for thing in [*range(100), None]:
        numbers.put(thing)
    assert [results.get(), results.get()] == [4950] * 2
    for reader in readers:
        reader.join()


def test_a_slow_subscriber_learns_what_it_missed():
    numbers = handled.Broadcast(4)
    numbers.put("before")
    with numbers.subscribe() as subscription:
        for number in range(10):
            numbers.put_nowait(number)
        assert [subscription.get() for _ in range(4)] == [6, 7, 8, 9]
        assert subscription.missed == 6
        with pytest.raises(queue.Empty):
            subscription.get_nowait()
        numbers.mark_end()
        with pytest.raises(EOFError):
            subscription.get()
        with pytest.raises(TypeError, match="send the Broadcast"):
            pickle.dumps(subscription)
    with pytest.raises(handled.ClosedError):
        subscription.get()


@pytest.mark.parametrize("length", [3, 100_000])
def test_arrays_are_read_only_and_outlast_being_overwritten(length):
    frames = handled.Broadcast(2, name="frames")
    with handled.connect(read_only=True) as reader:
        subscription = handled.Broadcast.open("frames", client=reader).subscribe()
        frames.put(numpy.ones(length))
        got = subscription.get()
    for _ in range(50):
        frames.put(numpy.zeros(length))
    assert got.sum() == length and not got.flags.writeable


def test_asyncio_waits_for_it():
    words = handled.Broadcast(raw=True)

    async def main():
        subscriptions = [words.subscribe() for _ in range(2)]
        asyncio.get_running_loop().call_later(0.01, words.put, b"word")
        return await asyncio.gather(*(each.get_async() for each in subscriptions))

    assert asyncio.run(main()) == [b"word"] * 2
