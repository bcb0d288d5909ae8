"""The read-only views of a document. The extension does the look-ups; the ABCs add the rest."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from . import _native

TYPE_CHECKING = False  # importing typing would double the time that a worker takes to start
if TYPE_CHECKING:
    from typing import Any


class Handle(int):
    """An integer that a document stores as a handle into a byte arena."""

    __slots__ = ()

    def __repr__(self) -> str:
        return f"Handle({self:#018x})"

    def __str__(self) -> str:
        return int.__repr__(self)


def json_flags(*, pretty: bool = False, lines: bool, relaxed: bool) -> int:
    return (
        (_native.HD_JSON_PRETTY if pretty else 0)
        | (_native.HD_JSON_LINES if lines else 0)
        | (_native.HD_JSON_RELAXED if relaxed else 0)
    )


def _itself(copy: object) -> object:
    return copy


class _View(_native.Container):
    """Compares and pickles as its copy would."""

    __slots__ = ()

    def to_python(self) -> Any:
        """A full copy of one moment's state, as dicts and lists. Sharing and cycles are kept."""
        return _native.to_python(self)

    def to_json(self, *, pretty: bool = False, lines: bool = False, relaxed: bool = False) -> str:
        """One moment's state as JSON, or an array as JSON Lines. `relaxed` allows NaN."""
        return _native.to_json(self, json_flags(pretty=pretty, lines=lines, relaxed=relaxed))

    def _equals(self, other: Mapping[Any, Any] | Sequence[Any]) -> bool:
        if len(self) != len(other):
            return False
        return bool(self.to_python() == (other.to_python() if isinstance(other, _View) else other))

    def __reduce__(self) -> tuple[object, tuple[object]]:
        return _itself, (self.to_python(),)

    def __repr__(self) -> str:
        return f"<handled.{type(self).__name__} {self.handle:#018x}>"


class ObjectView(_View, _native.Object, Mapping[str, "Any"]):
    """An object of a document, read in place."""

    __slots__ = ()

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Mapping):
            return NotImplemented
        return self._equals(other)


class ArrayView(_View, _native.Array, Sequence["Any"]):
    """An array of a document, read in place. A slice is a list."""

    __slots__ = ()

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, (list, ArrayView)):
            return NotImplemented
        return self._equals(other)
