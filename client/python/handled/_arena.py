"""Arenas, and allocating in them."""

from __future__ import annotations

import os
from collections.abc import Iterator

from . import _native
from ._session import Address, Session, reach

TYPE_CHECKING = False
if TYPE_CHECKING:
    from _typeshed import ReadableBuffer


class Arena:
    """From Client.create_arena() or Client.open_arena().

    The end of a `with` block destroys an arena that this process created, unless it is persistent.
    `reference` is a plain integer by which other processes can open it. It also pickles.
    """

    def __init__(self, session: Session, reference: int, is_temporary: bool) -> None:
        self.reference = reference
        self._session = session
        self._connection = session.connection
        self._events = session.events
        self._destroyer = os.getpid() if is_temporary else None

    def __enter__(self) -> Arena:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._destroyer == os.getpid() and not self._connection.is_closed:
            self.destroy()

    def __reduce__(self) -> tuple[object, ...]:
        session = self._session
        return _unpickle, (session.address, session.timeout_ms, session.read_only, self.reference)

    def __repr__(self) -> str:
        return f"<handled.Arena {self.id}>"

    def __iter__(self) -> Iterator[int]:
        """The live handles. Those that come or go meanwhile may or may not be seen."""
        handle = 0
        while handle := _native.arena_next(self._connection, self.reference, handle):
            yield handle

    @property
    def id(self) -> int:
        """What handlectl shows. Ids are reused; references are not."""
        return self.reference >> 16 & 0xFFFF

    def alloc(
        self, size: int, *, type: str | None = None, alignment: int = 0, owned: bool = False
    ) -> int:
        """A zeroed object. An owned one is freed when this client ends."""
        return _native.alloc(self._connection, self.reference, size, 1, type, alignment, owned)[0]

    def alloc_many(
        self,
        size: int,
        count: int,
        *,
        type: str | None = None,
        alignment: int = 0,
        owned: bool = False,
    ) -> list[int]:
        """`count` objects, or none."""
        return _native.alloc(self._connection, self.reference, size, count, type, alignment, owned)

    def put(
        self,
        data: ReadableBuffer,
        *,
        type: str | None = None,
        alignment: int = 0,
        owned: bool = False,
    ) -> int:
        """A new object with a copy of the bytes."""
        source = memoryview(data)
        _native.check_storable(source)
        contiguous = source if source.c_contiguous else source.tobytes()
        handle = self.alloc(source.nbytes, type=type, alignment=alignment, owned=owned)
        _native.write(self._connection, handle, 0, contiguous)
        return handle

    def foreign(self, thing: object) -> int:
        """A handle that keeps a Python object alive until it and all its clones are freed."""
        return self._events.make_foreign(self.reference, thing)

    def usage(self) -> dict[str, int]:
        """objects, bytes, held_objects and held_bytes (freed but pinned), and both maximums."""
        return _native.arena_usage(self._connection, self.reference)

    def trim(self) -> None:
        """Reclaims now what is freed and not pinned; in a value arena, what nothing reaches."""
        _native.arena_trim(self._connection, self.reference)

    def destroy(self) -> None:
        """Makes every handle into the arena stale. Views stay safe. Harmless the second time."""
        _native.arena_destroy(self._connection, self.reference)
        self._events.drop_released()


def _unpickle(address: Address, timeout_ms: int, read_only: bool, reference: int) -> Arena:
    return Arena(reach(address, timeout_ms, read_only), reference, False)
