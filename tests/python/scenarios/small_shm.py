"""1080p frames through a /dev/shm of 64 MiB, which has room for ten."""

import errno
import multiprocessing
import queue
import time

import numpy

import handled

FRAME = numpy.zeros((1080, 1920, 3), "u1")
COUNT = 40


def failure_of(call, *arguments):
    try:
        call(*arguments)
    except (OSError, queue.Full) as error:
        return error
    return None


def consume(frames):
    time.sleep(0.1)
    for number in range(COUNT):
        assert frames.get()[-1, -1, -1] == number


with handled.local() as client:
    frames = handled.Queue()
    consumer = multiprocessing.get_context("fork").Process(target=consume, args=[frames])
    consumer.start()
    for number in range(COUNT):
        FRAME[-1] = number
        frames.put(FRAME)
    consumer.join()
    assert consumer.exitcode == 0

    with handled.connect(timeout=0.3) as impatient:
        frames = handled.Queue(client=impatient)
        while not (error := failure_of(frames.put, FRAME)):
            pass
        assert error.errno == errno.ENOSPC and "--shm-size" in str(error), error
        assert frames.qsize() >= 8, frames.qsize()
        assert isinstance(failure_of(frames.put_nowait, FRAME), queue.Full)
        assert isinstance(failure_of(frames.put, FRAME, True, 0.01), queue.Full)
        assert "never fit" in str(failure_of(frames.put, bytes(70 << 20)))
        assert failure_of(client.share, FRAME).errno == errno.ENOSPC
        assert failure_of(client.empty, FRAME.size).errno == errno.ENOSPC

        frames.get()
        frames.put(FRAME)
