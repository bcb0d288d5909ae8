"""The calls of a client that open, make and change documents."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence

from . import _native
from ._documents import json_flags
from ._errors import ConflictError

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from _typeshed import StrOrBytesPath


def _placement(
    arena: str | None, mode: int, group: int | None
) -> tuple[bytes | None, int, int | None]:
    return None if arena is None else os.fsencode(arena), mode, group


class DocumentCalls:
    """A part of Client. A pointer is as in RFC 6901, and each change is all or nothing."""

    _connection: _native.Connection

    def document(self, name: str) -> Any:
        """An ObjectView, an ArrayView or a plain value. It stays when the name is replaced."""
        return _native.document(self._connection, name)

    def value(self, handle: int) -> Any:
        """As document(), by the `handle` of a view."""
        return _native.value(self._connection, handle)

    def publish(
        self,
        name: str,
        data: object,
        *,
        arena: str | None = None,
        mode: int = 0,
        group: int | None = None,
    ) -> None:
        """Makes or atomically replaces the document. It outlives this client.

        Many documents can share the `arena` of that name. `mode` and `group` are the arena's.
        """
        where = _placement(arena, mode, group)
        _native.publish(self._connection, name, _native.record(data), where)

    def load_json(
        self,
        name: str,
        path: StrOrBytesPath,
        *,
        lines: bool = False,
        relaxed: bool = False,
        arena: str | None = None,
        mode: int = 0,
        group: int | None = None,
    ) -> None:
        """As publish(), from a file. .jsonl and .ndjson imply `lines`, and .jsonc `relaxed`."""
        flags = json_flags(lines=lines, relaxed=relaxed) | _native.json_flags_for_path(path)
        with open(path, "rb") as file:
            text = file.read()
        _native.json_load(self._connection, name, text, flags, _placement(arena, mode, group))

    def load_json_text(
        self,
        name: str,
        text: str | bytes,
        *,
        lines: bool = False,
        relaxed: bool = False,
        arena: str | None = None,
        mode: int = 0,
        group: int | None = None,
    ) -> None:
        """As load_json(), from the text itself."""
        flags = json_flags(lines=lines, relaxed=relaxed)
        _native.json_load(self._connection, name, text, flags, _placement(arena, mode, group))

    def set(self, name: str, pointer: str, data: object) -> None:
        """Replaces what the pointer leads to, adds a missing last key, or with "-" appends."""
        _native.document_set(self._connection, name, pointer, _native.record(data))

    def delete(self, name: str, pointer: str) -> None:
        """Removes what the pointer leads to. unbind() drops a whole document."""
        _native.document_delete(self._connection, name, pointer)

    def increment(self, name: str, pointer: str, by: int = 1) -> int:
        """Returns the sum, which must fit 64 bits with a sign. A missing last key starts at 0."""
        return _native.document_increment(self._connection, name, pointer, by)

    def patch(self, name: str, operations: Sequence[Mapping[str, object]]) -> None:
        """Applies a JSON Patch (RFC 6902). A "test" that fails raises ConflictError."""
        recording = _native.record(operations)
        try:
            _native.document_patch(self._connection, name, recording)
        except BlockingIOError as error:
            raise ConflictError(*error.args) from None

    def merge(self, name: str, patch: object) -> None:
        """Applies a Merge Patch (RFC 7396): mappings merge, None removes, and the rest replaces."""
        _native.document_merge(self._connection, name, _native.record(patch))
