"""Subinterpreters, and the end of an interpreter."""

import pytest

from support import run_python, run_scenario

USE = """
import threading, handled
client = handled.connect()
client.publish("document", {"list": [handled.Handle(1)]})
document = client.document("document")
assert type(document) is handled.ObjectView and type(document["list"]) is handled.ArrayView
assert type(document["list"][0]) is handled.Handle and "document" in client.names()
try:
    client.size(0)
    raise AssertionError
except handled.StaleHandleError:
    pass
"""


@pytest.fixture
def with_second(daemon):
    """Runs code that can pass more code to run_second()."""
    pytest.importorskip("_xxsubinterpreters")
    return lambda code: run_python(f"""
import _xxsubinterpreters as interpreters
second = interpreters.create()
def run_second(code): interpreters.run_string(second, code)
{code}""")


def test_each_interpreter_keeps_its_own_classes(with_second):
    with_second(f"""
exec({USE!r})
run_second({USE!r})
exec({USE!r})
interpreters.destroy(second)
exec({USE!r})
""")


def test_a_subinterpreter_waits_for_a_slow_daemon(with_second, daemon):
    with_second(f"""
import os, signal, threading, time
run_second("import handled; client = handled.connect()")
os.kill({daemon.process.pid}, signal.SIGSTOP)
threading.Timer(0.2, os.kill, [{daemon.process.pid}, signal.SIGCONT]).start()
run_second("assert client.names() == dict()")
""")


def test_the_end_of_a_subinterpreter_ends_its_clients(with_second):
    with_second("""
import handled, time
run_second('''
import handled
client = handled.connect()
handle = client.create_arena().put(b"x")
client.bind("name", handle)
view = client.view(handle)''')
client = handled.connect()
handle = client.lookup("name")
interpreters.destroy(second)
while client.explain(handle) == "live":
    time.sleep(0.002)
""")


def test_exit_while_threads_wait(daemon):
    assert run_scenario("exiting.py", daemon.process.pid) == "read at the end"
