"""Sharing any Python object."""

from __future__ import annotations

import _weakref
import errno
import os
import sys

from . import _blocks, _native, _packing
from ._documents import _itself
from ._errors import StaleHandleError
from ._session import Address, Session, reach

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_TYPE = "python.shared"


class Shared:
    """From Client.share(). It is small, and pickles. Copies of it all stand for the same thing.

    The end of a `with` block releases it.
    """

    __module__ = "handled"

    def __init__(self, address: Address, handle: int) -> None:
        self._address = address
        self._handle = handle
        self._sharer: _weakref.ReferenceType[Session] | None = None
        self._claim: _Claim | None = None

    def __enter__(self) -> Shared:
        return self

    def __exit__(self, *exception: object) -> None:
        self.release()

    def __reduce__(self) -> tuple[object, ...]:
        if self._claim:
            self._claim.give_up()
        return Shared, (self._address, self._handle)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Shared):
            return NotImplemented
        return (self._address[1], self._handle) == (other._address[1], other._handle)

    def __hash__(self) -> int:
        return hash(self._handle)

    def __repr__(self) -> str:
        return f"<handled.Shared {self._handle:#018x}>"

    def get(self, *, writable: bool = False) -> Any:
        """The thing, unpickled anew. Its arrays are views, and stay valid whatever happens later.

        They are read-only, unless `writable`; every process then sees what is written to them.
        """
        try:
            connection = reach(self._address).connection
        except StaleHandleError as error:
            raise self._stale(error.strerror) from None

        def resolve(kind: int, handle: int) -> object:
            if kind == _packing.OBJECT:
                return self._view(connection, handle, None, writable)
            try:
                return _native.value(connection, handle)
            except StaleHandleError:
                raise self._stale("a document that it refers to is gone") from None

        return _packing.unpack(self._view(connection, self._handle, _TYPE, writable), resolve)

    def _view(
        self, connection: _native.Connection, handle: int, type: str | None, writable: bool
    ) -> memoryview:
        try:
            return _native.view(connection, handle, type, not writable)
        except StaleHandleError:
            if _native.explain(connection, handle) == "arena destroyed":
                raise self._stale("the client that it was shared through has ended") from None
            raise self._stale("it was released") from None

    def _stale(self, cause: str) -> StaleHandleError:
        return StaleHandleError(errno.ESTALE, f"{self!r} is stale: {cause}")

    def release(self) -> None:
        """Ends it for every process. What get() has given stays valid. Harmless the second time."""
        sharer = self._sharer() if self._sharer else None
        if sharer:
            sharer.documents.pop(self._handle, None)
            sharer.before_close.pop(self._handle, None)
        self._claim = None
        try:
            connection = reach(self._address).connection
            attached = _packing.attached_objects(self._view(connection, self._handle, _TYPE, False))
            _native.free_many(connection, (self._handle, *attached))
        except StaleHandleError:
            pass


class _Claim:
    """A worker owns what it shares until the Shared is pickled, so that what nobody else can know
    of goes if the worker is killed. From then on it ends with the arena, which is the parent's."""

    def __init__(self, session: Session, handles: list[int]) -> None:
        self._session = _weakref.ref(session)
        self._handles = handles
        self._key = handles[0]
        self._owner = os.getpid()
        session.before_close[self._key] = self.give_up

    def give_up(self) -> None:
        session = self._session()
        if not session or self._owner != os.getpid() or session.connection.is_closed:
            return
        for handle in self._handles:
            try:
                _native.disown(session.connection, handle)
            except StaleHandleError:
                pass
        self._handles = []
        session.before_close.pop(self._key, None)


class _SharingPacker(_packing.Packer):
    """Refers to what is in shared memory already, in place of copying it."""

    def __init__(self, session: Session) -> None:
        super().__init__()
        self._session = session
        self.clones: dict[int, int] = {}  # by the handle of their block
        self.documents: list[object] = []

    def reducer_override(self, thing: Any) -> Any:
        numpy = sys.modules.get("numpy")
        if isinstance(thing, _native.Container):
            return self._refer_to_document(thing)
        if numpy and type(thing) is numpy.ndarray and thing.nbytes:
            block = _blocks.block_of(thing)
            if block and (clone := self._clone(block)):
                buffer = self.attach(_packing.OBJECT, clone)
                offset = _blocks.address_of(thing) - block.address
                return numpy.ndarray, (thing.shape, thing.dtype, buffer, offset, thing.strides)
        return super().reducer_override(thing)

    def _refer_to_document(self, view: _native.Container) -> Any:
        if _native.instance_id(view._connection) != self._session.instance_id:
            return NotImplemented
        self.documents.append(_native.value(self._session.connection, view.handle))
        return _itself, (self.attach(_packing.VALUE, view.handle),)

    def _clone(self, block: _blocks.Block) -> int | None:
        """None for a block that could end before this client does, or that has ended."""
        session = self._session
        if (block.instance_id, block.arena) != (session.instance_id, session.home()):
            return None
        if block.handle not in self.clones:
            try:
                self.clones[block.handle] = _native.clone(session.connection, block.handle)
            except (StaleHandleError, PermissionError):
                return None
        return self.clones[block.handle]


def share(session: Session, thing: object) -> Shared:
    connection, address = session.connection, session.address
    packer = _SharingPacker(session)
    try:
        parts = packer.pack(thing)
        handle = session.at_home(
            lambda arena: _native.store(connection, arena, parts, _TYPE, not session.owns_home())
        )
    except BaseException:
        if packer.clones:
            _native.free_many(connection, tuple(packer.clones.values()))
        raise

    shared = Shared(address, handle)
    shared._sharer = _weakref.ref(session)
    if not session.owns_home():
        shared._claim = _Claim(session, [handle, *packer.clones.values()])
    _let_go_of_documents(session)
    if packer.documents:
        session.documents[handle] = packer.documents
    return shared


def _let_go_of_documents(session: Session) -> None:
    """Those of things that another process has released. Each call looks at the oldest few."""
    for _ in range(min(len(session.documents), 4)):
        try:
            handle = next(iter(session.documents))
        except (StopIteration, RuntimeError):  # another thread has changed the dict
            return
        documents = session.documents.pop(handle, None)
        if documents and _native.explain(session.connection, handle) == "live":
            session.documents[handle] = documents
