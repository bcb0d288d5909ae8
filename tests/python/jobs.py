"""What workers run. Under spawn and forkserver they import this module, so it imports little."""

import os
import signal

import handled

inherited = None  # for a forked worker to find


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def default_instance():
    with handled.connect() as client:
        return client.instance_id


def share_doubled(client, shared):
    return (client or inherited).share(shared.get() * 2)


def share_and_close(client):
    with client:
        return client.share("late")


def work_and_die(client, shared):
    kept = shared.get(), client.share(bytes(1 << 20)), client.share(client.empty(1 << 20))
    die()
    return kept


def put_in(arena, data):
    return arena.put(data)
