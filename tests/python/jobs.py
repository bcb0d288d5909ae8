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


def double_all(tasks, results):
    while (task := tasks.get()) is not None:
        results.put(task * 2)
        tasks.task_done()
    tasks.task_done()


def die_in_take(tasks):
    with tasks.take():
        die()


def put_range(queue, key, count):
    for number in range(count):
        queue.put((key, number))


def sum_broadcast(broadcast, results):
    with broadcast.subscribe() as subscription:
        results.put("ready")
        results.put(sum(iter(subscription.get, None)))
