"""usage: daemonizing.py WAY HANDLE

Takes a view and a document, and daemonizes. It prints "ready" once the processes that it came from
have gone, and after a line of input, what it sees.
"""

import ctypes
import os
import sys
import threading
import time

import handled

libc = ctypes.PyDLL(None)
way, handle = sys.argv[1], int(sys.argv[2])
client = handled.connect()
view, document = client.view(handle), client.document("document")
client.fileno()

if way == "os.fork":  # the child inherits the descriptors of this wait, but not its thread
    threading.Thread(target=client.next_event, daemon=True).start()
    time.sleep(0.05)

ancestors_live, writer = os.pipe()
if way == "daemon":
    assert libc.daemon(1, 1) == 0
else:
    fork = os.fork if way == "os.fork" else libc[way]
    if fork() != 0:
        os._exit(0)
    os.setsid()
    if fork() != 0:
        os._exit(0)
os.close(writer)
os.read(ancestors_live, 1)

os.closerange(3, 1024)
files = [os.memfd_create("the program's own") for _ in range(40)]
inodes = [os.fstat(file).st_ino for file in files]
print("ready", flush=True)
sys.stdin.readline()
print(set(view), document.to_python())

client.watch_name("after")
client.publish("after", "works")
print(client.next_event(30).name, client.document("after"))
client.close()
del view, document, client
print([(os.fstat(file).st_ino, os.fstat(file).st_size) for file in files] == [
    (inode, 0) for inode in inodes
])
