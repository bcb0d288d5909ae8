"""The library's failures as exceptions. Each is an OSError with its errno and message."""

import errno


class StaleHandleError(OSError):
    """The handle is null, or its object or arena is gone."""


class NotFoundError(FileNotFoundError, KeyError):
    """There is no such name, arena or watch."""


class InvalidError(OSError, ValueError):
    """A wrong argument, or a handle of the wrong kind or type."""


class RangeError(OSError, ValueError):
    """A size, offset or depth is out of bounds."""


class ConflictError(BlockingIOError):
    """A patch's "test" found another value, and so nothing was changed."""


class ClosedError(ValueError):
    """The client or scope is closed."""


_CLASSES: dict[int, type[OSError]] = {
    errno.ESTALE: StaleHandleError,
    errno.ENOENT: NotFoundError,
    errno.EINVAL: InvalidError,
    errno.ERANGE: RangeError,
}


# What the library's messages name, and what a Python program calls that.
_PYTHON_NAMES = {
    "`handlectl explain` or hd_explain()": "client.explain()",
    "create one with HD_ARENA_VALUES": "create one with create_arena(values=True)",
    "HD_ARENA_VALUES": "values=True",
    "hd_queue_create()": "handled.Queue()",
    "--relaxed (HD_JSON_RELAXED)": "relaxed=True",
    "--lines (HD_JSON_LINES)": "lines=True",
    "--arena (hd_publish_options.arena)": "arena=NAME",
    "HD_NULL": "0",
    "this program under `handled --run`": "this program under `handled --run`, or use "
    "handled.local()",
}

# By what Client.explain() says.
_WHY_STALE = {
    "freed": "it was freed",
    "slot reused": "it was freed, and its slot holds a later object now",
    "never issued": "it was never issued by this instance",
    "arena destroyed": "its arena was destroyed, by a call or by the end of the client that "
    "created it",
}


def make_error(code: int, message: str, state: str | None = None) -> OSError:
    """`state` is that of the handle, if the message says that one is stale."""
    if state is not None and state in _WHY_STALE:
        message = f"{message.partition(':')[0]}: {_WHY_STALE[state]}"

    # Every other piece is in quotes: a name or a path, which is the user's and stays as it is.
    pieces = message.split('"')
    for in_c, in_python in _PYTHON_NAMES.items():
        pieces[::2] = [piece.replace(in_c, in_python) for piece in pieces[::2]]
    message = '"'.join(pieces)

    # OSError picks PermissionError, TimeoutError and the like by itself.
    return _CLASSES.get(code, OSError)(code, message)
