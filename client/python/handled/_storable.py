"""What may go into shared memory, and how a refusal says where the value is.

NumPy and ctypes are never imported here: an object of theirs exists only if they are loaded.
"""

from __future__ import annotations

import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_LONGEST_PATH_CHARACTERS = 400


def holds_objects(exporter: Any) -> bool:
    """Whether its buffer has pointers to Python objects, which mean nothing to another process."""
    numpy, ctypes = sys.modules.get("numpy"), sys.modules.get("ctypes")
    if numpy and isinstance(exporter, (numpy.ndarray, numpy.generic)):
        return bool(exporter.dtype.hasobject)
    if ctypes and isinstance(exporter, (ctypes.Structure, ctypes.Union, ctypes.Array)):
        return _ctype_holds_objects(ctypes, type(exporter))
    with memoryview(exporter) as view:
        if view.obj is not exporter and view.obj is not None and holds_objects(view.obj):
            return True
        return any("O" in codes for codes in view.format.split(":")[::2])  # :names: are between


def _ctype_holds_objects(ctypes: Any, ctype: Any) -> bool:
    """The format of a buffer does not tell: for a union or a packed structure, it is just "B"."""
    if issubclass(ctype, ctypes.Array):
        return _ctype_holds_objects(ctypes, ctype._type_)
    fields = (field for base in ctype.__mro__ for field in vars(base).get("_fields_", ()))
    return getattr(ctype, "_type_", None) == "O" or any(
        _ctype_holds_objects(ctypes, field[1]) for field in fields
    )


def number_from_numpy(thing: Any) -> bool | int | float | None:
    """None unless it is a NumPy scalar that is a bool or a real number."""
    numpy = sys.modules.get("numpy")
    if not numpy or not isinstance(thing, numpy.generic):
        return None
    convert = {"b": bool, "i": int, "u": int, "f": float}.get(thing.dtype.kind)
    return convert(thing) if convert else None


def _describe(path: list[str | int]) -> str:
    pointer = "".join("/" + str(part).replace("~", "~0").replace("/", "~1") for part in path)
    if len(pointer) > _LONGEST_PATH_CHARACTERS:
        half = _LONGEST_PATH_CHARACTERS // 2
        pointer = f"{pointer[:half]}...{pointer[-half:]}"
    return repr(pointer) if path else "the top level"


def add_path(error: BaseException, path: list[str | int]) -> None:
    """Puts the path into the message, as a JSON Pointer. The error keeps its class."""
    where = f" (at {_describe(path)})"
    if isinstance(error, UnicodeEncodeError):
        error.reason += where
    elif isinstance(error, OSError) and error.strerror:
        error.strerror += where
        error.args = error.errno, error.strerror
    elif isinstance(error, (TypeError, ValueError, OverflowError)) and len(error.args) == 1:
        error.args = (f"{error.args[0]}{where}",)
