"""Where the daemon and handlectl are, and the commands that a wheel installs for them."""

import errno
import os
import sys

from . import _native


def find_program(name: str) -> str:
    """The one in the wheel, else the one that was installed with the library, else any."""
    folders = [
        os.path.join(os.path.dirname(__file__), "bin"),
        os.path.join(os.path.dirname(_native.library_path()), os.pardir, "bin"),
        *filter(os.path.isabs, os.get_exec_path()),
    ]
    for folder in folders:
        if os.access(path := os.path.join(folder, name), os.X_OK):
            return os.path.realpath(path)
    raise FileNotFoundError(
        errno.ENOENT, f"the program {name} is not in the package, beside libhandled or in $PATH"
    )


def _become(name: str) -> None:
    import signal

    for ignored_by_python in signal.SIGPIPE, signal.SIGXFSZ:
        signal.signal(ignored_by_python, signal.SIG_DFL)
    os.execv(os.path.join(os.path.dirname(__file__), "bin", name), [name, *sys.argv[1:]])


def handled() -> None:
    _become("handled")


def handlectl() -> None:
    _become("handlectl")
