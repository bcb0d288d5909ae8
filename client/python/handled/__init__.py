"""Objects and documents in shared memory, shared between processes by handle.

    with handled.connect() as client:
        client.publish("settings", {"workers": 8})
        client.document("settings")["workers"]
"""

from collections.abc import Mapping as _Mapping

from . import _digits, _green, _native, _storable
from ._arena import Arena
from ._client import Client, Scope, connect, local
from ._documents import ArrayView, Handle, ObjectView
from ._errors import (
    ClosedError,
    ConflictError,
    InvalidError,
    NotFoundError,
    RangeError,
    StaleHandleError,
    make_error,
)
from ._events import Event

TYPE_CHECKING = False
if TYPE_CHECKING:
    from ._broadcast import Broadcast, Subscription
    from ._queue import Queue
    from ._shared import Shared

# These need pickle, which a program that only reads documents should not wait for.
_LATE_MODULES = {
    "Broadcast": "_broadcast",
    "Queue": "_queue",
    "Shared": "_shared",
    "Subscription": "_broadcast",
}

__all__ = [
    "Arena",
    "ArrayView",
    "Broadcast",
    "Client",
    "ClosedError",
    "ConflictError",
    "Event",
    "Handle",
    "InvalidError",
    "NotFoundError",
    "ObjectView",
    "Queue",
    "RangeError",
    "Scope",
    "Shared",
    "StaleHandleError",
    "Subscription",
    "connect",
    "local",
]
__version__ = _native.version

_native.register(
    {
        "handle": Handle,
        "object_view": ObjectView,
        "array_view": ArrayView,
        "closed_error": ClosedError,
        "mapping": _Mapping,
        "make_error": make_error,
        "call_cooperatively": _green.call_cooperatively,
        "holds_objects": _storable.holds_objects,
        "number_from_numpy": _storable.number_from_numpy,
        "add_path": _storable.add_path,
        "from_digits": _digits.from_digits,
        "to_digits": _digits.to_digits,
    }
)

# Tracebacks and pickles name the classes by where users find them.
for _name in __all__:
    if _name not in _LATE_MODULES:
        globals()[_name].__module__ = __name__

if not TYPE_CHECKING:  # or type checkers would accept any name

    def __getattr__(name):
        if name not in _LATE_MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        module = __import__(_LATE_MODULES[name], globals(), level=1, fromlist=[name])
        return globals().setdefault(name, getattr(module, name))

    def __dir__():
        return sorted({*globals(), *__all__})
