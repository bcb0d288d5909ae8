"""Waiting under gevent and eventlet."""

import importlib.util

import pytest

from support import run_scenario


@pytest.mark.parametrize("patched", ["before", "after", "never"])
@pytest.mark.parametrize("library", ["gevent", "eventlet"])
def test_every_wait_lets_other_greenlets_run(daemon, library, patched):
    if not importlib.util.find_spec(library):
        pytest.skip(f"{library} is not installed")
    assert run_scenario("green.py", library, patched, daemon.process.pid) == "done\n"
