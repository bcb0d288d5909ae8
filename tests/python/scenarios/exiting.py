"""usage: exiting.py DAEMON_PID

Exits while threads are in every kind of wait. Both Python's finalization and C's exit handlers take
long enough for each thread to wake in them.
"""

import ctypes
import gc
import os
import signal
import sys
import threading
import time

import handled


class LastUser:
    """Makes a call, late in finalization, that needs what a waiting thread had taken."""

    def __init__(self, client, handle, daemon_pid):
        self.client, self.handle, self.daemon_pid = client, handle, daemon_pid
        self.cycle = self

    def __del__(self):
        assert sys.is_finalizing()
        time.sleep(0.12)
        os.kill(self.daemon_pid, signal.SIGCONT)
        os.write(1, self.client.read(self.handle))


daemon_pid = int(sys.argv[1])
owner, client, silent = handled.connect(), handled.connect(), handled.connect()
arena = owner.create_arena()
handle = arena.put(b"read at the end")
owner.fileno()
gc.set_threshold(0)  # the next collection is that of finalization
LastUser(client, handle, daemon_pid)

libc = ctypes.CDLL(None)
libc["__cxa_atexit"](libc.usleep, ctypes.c_void_p(300_000), None)
os.kill(daemon_pid, signal.SIGSTOP)
for call, *arguments in [
    (client.read, handle),
    (arena.alloc, 1 << 20),
    (owner.next_event,),
    (owner.wait, "never"),
    (silent.names,),
    (silent.view, handle),
    (silent.publish, "document", [1]),
    (handled.connect,),
]:
    threading.Thread(target=call, args=arguments, daemon=True).start()
time.sleep(0.08)
