"""Private daemons, and how children find one."""

from __future__ import annotations

import _signal  # type: ignore[import]  # importing signal would bring in enum
import errno
import os
import select
import sys

from . import _session
from ._programs import find_program

_VARIABLE = "HANDLED_SOCKET"
_READY = b"ready "
_STOP_WAIT_MS = 10_000

# The daemons that have become the default, the latest last, and the setting before the first.
_defaults: list[PrivateDaemon] = []
_original_default: str | None = None


def _run_daemon(*arguments: str) -> bytes:
    """What the daemon writes to its standard output before it closes that."""
    program = find_program("handled")
    reader, writer = os.pipe()
    with open(reader, "rb") as output:
        try:
            child = os.posix_spawn(
                program,
                [program, *arguments],
                {name: value for name, value in os.environ.items() if name != "NOTIFY_SOCKET"},
                file_actions=[(os.POSIX_SPAWN_DUP2, writer, 1)],
            )
        finally:
            os.close(writer)
        try:
            os.waitpid(child, 0)
        except ChildProcessError:  # the program ignores SIGCHLD, or reaps all of its children
            pass
        return output.read()


class PrivateDaemon:
    """It ends, and removes its files, when this process does."""

    def __init__(self) -> None:
        self._starter = os.getpid()
        output = _run_daemon("--private-for", str(self._starter))
        _, is_ready, report = (b"\n" + output).partition(b"\n" + _READY)
        if not is_ready:
            cause = output.decode(errors="replace").strip() or "see its standard error"
            raise OSError(errno.EIO, f"the private daemon did not start: {cause}")
        pid, self._instance, self.socket = os.fsdecode(report[:-1]).split(" ", 2)
        self._pid = int(pid)

    def _is_running(self) -> bool:
        """The number alone could be a later process's."""
        try:
            with open(f"/proc/{self._pid}/cmdline", "rb") as file:
                return file.read().endswith(f"--private-for\0{self._starter}\0".encode())
        except OSError:
            return False

    def stop(self) -> None:
        """Returns when its files are gone. In a forked child, which did not start it, at once."""
        if os.getpid() != self._starter:
            return
        self._stop_being_default()
        self._end_process()
        folder = os.path.dirname(self.socket)
        if os.path.exists(folder):  # it was killed
            import shutil
            import subprocess

            command = [find_program("handled"), "--instance", self._instance, "--purge"]
            subprocess.run(command, capture_output=True)
            shutil.rmtree(folder, ignore_errors=True)
        _session.forget_outdated()

    def _end_process(self) -> None:
        try:
            process = os.pidfd_open(self._pid)
        except ProcessLookupError:
            return
        try:
            if self._is_running():
                _signal.pidfd_send_signal(process, _signal.SIGTERM)
                if not _has_exited(process):
                    _signal.pidfd_send_signal(process, _signal.SIGKILL)
                    _has_exited(process)
        except ProcessLookupError:
            pass
        finally:
            os.close(process)

    def become_default(self) -> None:
        global _original_default

        if not _defaults:
            _original_default = os.environ.get(_VARIABLE)
        _defaults.append(self)
        _set_default(self.socket)

    def _stop_being_default(self) -> None:
        if self in _defaults:
            _defaults.remove(self)
            if os.environ.get(_VARIABLE) == self.socket:
                _set_default(_defaults[-1].socket if _defaults else _original_default)


def _has_exited(process: int) -> bool:
    if not hasattr(select, "poll"):  # eventlet removes it
        return bool(select.select([process], [], [], _STOP_WAIT_MS / 1000)[0])
    poller = select.poll()
    poller.register(process, select.POLLIN)
    return bool(poller.poll(_STOP_WAIT_MS))


def _set_default(socket: str | None) -> _DefaultCarrier:
    if socket is None:
        os.environ.pop(_VARIABLE, None)
    else:
        os.environ[_VARIABLE] = socket

    carrier = _DefaultCarrier()
    processes = sys.modules.get("multiprocessing.process")
    if processes:
        processes.current_process()._config["handled"] = carrier
    return carrier


class _DefaultCarrier:
    """Takes the default socket to the children of a fork server.

    They have the environment of the moment when the server started, which may be long ago. But each
    is sent a pickle of its parent's `_config`, and unpickling this sets the variable there.
    """

    def __reduce__(self) -> tuple[object, ...]:
        return _set_default, (os.environ.get(_VARIABLE),)
