"""Every test has a daemon of its own, which handled.connect() finds by default."""

import faulthandler
import multiprocessing
import os

import pytest

import handled
from support import PATIENCE_SECONDS, Daemon


@pytest.fixture(scope="session")
def uncaptured_stderr(pytestconfig):
    with pytestconfig.pluginmanager.getplugin("capturemanager").global_and_fixture_disabled():
        return os.dup(2)


@pytest.fixture(autouse=True)
def watchdog(uncaptured_stderr):
    """Ends the run if a test hangs, even with the GIL held."""
    faulthandler.dump_traceback_later(4 * PATIENCE_SECONDS, exit=True, file=uncaptured_stderr)
    yield
    faulthandler.cancel_dump_traceback_later()


@pytest.fixture
def daemon(monkeypatch):
    daemon = Daemon()
    monkeypatch.setenv("HANDLED_SOCKET", daemon.socket)
    yield daemon
    daemon.remove()


@pytest.fixture
def no_daemon(monkeypatch):
    """Makes the default a socket on which nothing listens."""
    monkeypatch.setenv("HANDLED_SOCKET", socket := f"/tmp/handled-absent-{os.urandom(6).hex()}")
    return socket


@pytest.fixture
def public_daemon(daemon):
    """One that other users can reach, for tests that become another."""
    if os.geteuid() != 0:
        pytest.skip("only root can become another user")
    os.chmod(daemon.directory.name, 0o755)
    return daemon


@pytest.fixture
def client(daemon):
    with handled.connect() as client:
        yield client


@pytest.fixture
def other(daemon):
    with handled.connect() as client:
        yield client


@pytest.fixture
def arena(client):
    return client.create_arena("main")


@pytest.fixture(params=["fork", "spawn", "forkserver"])
def context(request):
    return multiprocessing.get_context(request.param)


def pytest_unconfigure(config):
    """The lines that tests/run adds up."""
    stats = config.pluginmanager.get_plugin("terminalreporter").stats
    passed, skipped, failed, errors = (
        len(stats.get(outcome, ())) for outcome in ("passed", "skipped", "failed", "error")
    )
    for report in stats.get("skipped", ()):
        print(f"SKIPPED {report.nodeid}: {report.longrepr[2]}")
    total = passed + skipped + failed + errors
    percent = 100 * (passed + skipped) // max(total, 1)
    print(f"{percent}%: Checks: {total}, Failures: {failed}, Errors: {errors}")
