"""Blocks: the objects behind the arrays that Client.empty() makes."""

from __future__ import annotations

import _weakref
import os
import sys

from . import _native
from ._errors import ClosedError
from ._session import BRIEF_WAIT_SECONDS, Session

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

_TYPE = "python.array"

# A forked child copies whole pages of what it cannot pin, so a block has no neighbours in its own.
_PAGE_BYTES = 4096


class Block:
    """It lives as long as the arrays of it. Sharing clones its handle, so the bytes can outlast it.
    """

    def __init__(self, session: Session, arena: int, handle: int) -> None:
        self.instance_id = session.instance_id
        self.arena = arena
        self.handle = handle
        self.address = 0
        self._session = _weakref.ref(session)
        self._maker = os.getpid()

    def __del__(self, is_finalizing: Callable[[], bool] = sys.is_finalizing) -> None:
        session = self._session()
        if is_finalizing() or not session or self._maker != os.getpid():
            return
        connection, handles = session.connection, (self.handle,)
        try:
            _native.call_within(BRIEF_WAIT_SECONDS, lambda: _native.free_many(connection, handles))
        except (OSError, ClosedError):  # then it goes with the client, which owns it
            pass


def empty(session: Session, shape: Any, dtype: Any) -> Any:
    import numpy

    dtype = numpy.dtype(dtype)
    if dtype.hasobject:
        raise TypeError(
            f"cannot make a shared array of {dtype}: it would hold pointers to Python objects, "
            "which mean nothing to another process"
        )

    # NumPy checks the shape, and works out the size, of an array that takes no memory.
    item = numpy.empty((), dtype)
    shape = numpy.broadcast_to(False, shape).shape
    size = numpy.broadcast_to(item, shape + item.shape).nbytes

    def allocate(arena: int) -> Block:
        [handle] = _native.alloc(session.connection, arena, size, 1, _TYPE, _PAGE_BYTES, True)
        return Block(session, arena, handle)

    block = session.at_home(allocate)
    view: Any = _native.view(session.connection, block.handle, None, False)
    view.obj.companion = block
    array: Any = numpy.ndarray(shape + item.shape, item.dtype, view)
    block.address = address_of(array)
    return array


def address_of(array: Any) -> int:
    return int(array.__array_interface__["data"][0])


def block_of(array: Any) -> Block | None:
    """The block that the array is a view of."""
    base = array
    while base is not None and not isinstance(base, _native.Pin):
        base = base.obj if isinstance(base, memoryview) else getattr(base, "base", None)
    companion = base.companion if base is not None else None
    return companion if isinstance(companion, Block) else None
