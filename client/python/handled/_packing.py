"""How a Python object is laid out in shared memory: its pickle, and the buffers beside it.

Protocol 5 lets a pickle leave buffers out, and takes any objects in their place when it is loaded.
We call those the attachments. A pickle that has none is stored as it is. Otherwise the layout is:

    "HDP1", the number of attachments (32 bits), the size of the pickle (64 bits)
    for each attachment, its kind and its number (64 bits each)
    the pickle
    the attachments of the kind BYTES, each at a multiple of 64 bytes

All numbers are little-endian. What one release has stored, every later one must load.
"""

from __future__ import annotations

import errno
import struct
import sys

from . import _arrays, _native
from ._errors import InvalidError

TYPE_CHECKING = False
if TYPE_CHECKING:
    import pickle
    from collections.abc import Callable, Iterator
    from typing import Any
else:
    import _pickle as pickle  # the rest of pickle needs re, which would triple a first share()

# The kinds of attachment, and what their number is.
BYTES = 0  # the size
OBJECT = 1  # a handle of an object, which is freed with the packed one
VALUE = 2  # a handle of a document or a part of one

PICKLE_START = 0x80  # the opcode that names the protocol

_MAGIC = b"HDP1"
_HEADER = struct.Struct("<4sIQ")
_ENTRY = struct.Struct("<QQ")
_ALIGNMENT = _native.PART_ALIGNMENT_BYTES

# What the pickler is given in place of an attachment. It would refuse a buffer with gaps, and would
# mark a read-only one to be read-only when it is loaded.
_STAND_IN = pickle.PickleBuffer(bytearray(1))


class _Output:
    """Collects what a pickler writes. It is apart from the pickler, so that there is no cycle."""

    def __init__(self) -> None:
        self.chunks: list[Any] = []
        self.write = self.chunks.append
        self.announced: list[tuple[int, int, Any]] = []
        self.attachments: list[tuple[int, int, Any]] = []  # kind, number and buffer

    def take_buffer(self, buffer: pickle.PickleBuffer) -> None:
        if buffer is _STAND_IN:
            self.attachments.append(self.announced.pop())
        else:
            _native.check_storable(buffer)
            raw = buffer.raw()
            self.attachments.append((BYTES, raw.nbytes, raw))


class Packer(pickle.Pickler):
    """For one thread at a time. After pack() has raised, it must not be used again."""

    def __init__(self) -> None:
        self._output = output = _Output()
        self._chunks = output.chunks
        self._attachments = output.attachments
        self.pickle_bytes = 0  # of the last thing, without its attachments
        super().__init__(output, 5, buffer_callback=output.take_buffer)

    def attach(self, kind: int, number: int, buffer: object = None) -> object:
        """What a reducer puts among its arguments, to be given the attachment when it is loaded."""
        self._output.announced.append((kind, number, buffer))
        return _STAND_IN

    def attach_bytes(self, buffer: Any) -> object:
        return self.attach(BYTES, buffer.nbytes, buffer)

    def reducer_override(self, thing: object) -> Any:
        """The pickler asks this about all but the plainest types."""
        numpy, torch = sys.modules.get("numpy"), sys.modules.get("torch")
        if numpy and isinstance(thing, numpy.ndarray):
            return _arrays.reduce_array(self, numpy, thing)
        if numpy and torch and type(thing) is getattr(torch, "Tensor", None):
            return _arrays.reduce_tensor(self, torch, thing)
        return NotImplemented

    def pack(self, thing: object) -> list[Any]:
        """The buffers that make up the packed thing, when they are written one after another."""
        self.dump(thing)
        self.clear_memo()
        parts = self._chunks.copy()
        self._chunks.clear()
        self.pickle_bytes = len(parts[0]) if len(parts) == 1 else sum(map(len, parts))
        return self._with_attachments(parts) if self._attachments else parts

    def _with_attachments(self, parts: list[Any]) -> list[Any]:
        size = self.pickle_bytes
        table = [_ENTRY.pack(kind, number) for kind, number, _ in self._attachments]
        header = b"".join([_HEADER.pack(_MAGIC, len(table), size), *table])
        parts.insert(0, header)
        size += len(header)
        for kind, number, buffer in self._attachments:
            if kind == BYTES:
                gap = -size % _ALIGNMENT
                parts += bytes(gap), buffer
                size += gap + number
        self._attachments.clear()
        return parts


def _damaged() -> InvalidError:
    return InvalidError(
        errno.EINVAL,
        "the bytes are not a packed Python object; messages from C programs need raw=True",
    )


def _layout(packed: memoryview) -> tuple[memoryview, int, Iterator[tuple[Any, ...]]]:
    """The pickle, where it ends, and the table's entries."""
    if len(packed) < _HEADER.size:
        raise _damaged()
    magic, count, size = _HEADER.unpack_from(packed)
    start = _HEADER.size + count * _ENTRY.size
    end = start + size
    if magic != _MAGIC or end > len(packed):
        raise _damaged()
    return packed[start:end], end, _ENTRY.iter_unpack(packed[_HEADER.size:start])


def unpack(packed: memoryview, resolve: Callable[[int, int], object] | None = None) -> Any:
    """`resolve` gives the attachments that are not BYTES."""
    if packed and packed[0] == PICKLE_START:
        return pickle.loads(packed)

    pickled, end, entries = _layout(packed)
    attachments: list[Any] = []
    for kind, number in entries:
        if kind == BYTES:
            start = end + -end % _ALIGNMENT
            end = start + number
            attachments.append(packed[start:end])
        elif resolve and kind in (OBJECT, VALUE):
            attachments.append(resolve(kind, number))
        else:
            raise _damaged()
    if end > len(packed):
        raise _damaged()
    return pickle.loads(pickled, buffers=attachments)


def attached_objects(packed: memoryview) -> list[int]:
    if packed[:len(_MAGIC)] != _MAGIC:
        return []
    return [number for kind, number in _layout(packed)[2] if kind == OBJECT]
