"""Tables whose rows are records, which compiled code walks through and numpy takes by the column.

A plain class declares a record: its fields are numbers or flags, and their defaults a blank row.
"""

from collections.abc import Iterator, Sequence
from functools import cache
from heapq import heappop, heappush
from typing import Any, ClassVar, Generic, Protocol, Self, TypeVar, cast, get_type_hints

import numpy as np
from numpy.typing import ArrayLike, NDArray

from regfleet.models.arrays import Bools, Ints

R = TypeVar("R")
R_co = TypeVar("R_co", covariant=True)


class Rows(Protocol[R_co]):
    """A table as compiled code sees it."""

    def __len__(self) -> int: ...
    def __getitem__(self, row: int, /) -> R_co: ...
    def __iter__(self) -> Iterator[R_co]: ...


@cache
def dtype_of(kind: type) -> np.dtype[np.void]:
    fields = [item for item in get_type_hints(kind).items() if item[1] in (bool, int, float)]
    return np.dtype(sorted(fields, key=lambda item: item[1] is not bool), align=True)


def row_of(value: R) -> Rows[R]:
    """Any object's numbers and flags as one row, which is quicker to pass than a lone record."""
    dtype = dtype_of(cast(type, type(value)))
    return cast(Rows[R], np.array([tuple(getattr(value, n) for n in dtype.names or ())], dtype))


class Table(Generic[R]):
    """Each column is an attribute, and a view that can be written to."""

    kind: ClassVar[type]
    rows: Any  # what a kernel takes as `Rows[R]`
    _raw: NDArray[np.void]  # the same with no fields, which numpy moves sixty times as fast
    _room: NDArray[np.void]  # of which that is the start

    def __init__(self, raw: NDArray[np.void], room: NDArray[np.void] | None = None) -> None:
        vars(self).update(
            _raw=raw, _room=raw if room is None else room, rows=raw.view(dtype_of(self.kind))
        )

    @classmethod
    def blank(cls, count: int, **given: ArrayLike) -> Self:
        """But for the columns that are given. A single number fills its column."""
        return cls(_blank(cls.kind).repeat(count))._filled(given)

    @classmethod
    def join(cls, tables: Sequence[Self]) -> Self:
        return cls(np.concatenate([table._raw for table in tables]))

    def __len__(self) -> int:
        return len(self._raw)

    def __getattr__(self, name: str) -> NDArray[Any]:
        try:
            column: NDArray[Any] = self.rows[name]
        except ValueError:
            raise AttributeError(name) from None
        return column

    def __setattr__(self, name: str, values: object) -> None:
        self.rows[name] = values

    def __reduce__(self) -> tuple[type[Self], tuple[NDArray[np.void]]]:
        return type(self), (self._raw,)

    def take(self, rows: Ints | Bools | slice) -> Self:
        """A copy, or of a slice a view."""
        return type(self)(self._raw[rows])

    def copy(self, **changed: ArrayLike) -> Self:
        return type(self)(self._raw.copy())._filled(changed)

    def put(self, rows: Ints | slice, other: Self) -> None:
        self._raw[rows] = other._raw

    def clear(self, rows: Ints) -> None:
        self._raw[rows] = _blank(self.kind)

    def resize(self, count: int) -> None:
        """Views of its columns do not outlast this."""
        room, length = self._room, len(self)
        if count > len(room):
            room = np.empty(2 * count, room.dtype)  # which takes no memory until it is written to
            room[:length] = self._raw
        room[length:count] = _blank(self.kind)
        Table.__init__(self, room[:count], room)

    def row(self, row: int) -> R:
        return cast(R, self.rows.view(np.recarray)[row])

    def _filled(self, columns: dict[str, ArrayLike]) -> Self:
        for name, values in columns.items():
            self.rows[name] = values
        return self


@cache
def _blank(kind: type) -> NDArray[np.void]:
    row = np.asarray(row_of(kind()))
    return row.view(f"V{row.itemsize}")


class Vacancies:
    """Hands out the lowest free rows of some tables, and keeps those as short as they can be."""

    def __init__(self, *tables: Table[Any]) -> None:
        self._tables = tables
        self._lowest: list[int] = []  # a heap, which may still hold rows that have been cut off
        self._free: set[int] = set()

    @property
    def taken(self) -> int:
        return len(self._tables[0]) - len(self._free)

    def take(self, count: int) -> Ints:
        rows: list[int] = []
        while len(rows) < count and self._free:
            if (row := heappop(self._lowest)) in self._free:
                self._free.remove(row)
                rows.append(row)
        if more := count - len(rows):
            length = len(self._tables[0])
            rows += range(length, length + more)
            self._lowest.clear()
            self._resize(length + more)
        return np.array(rows, dtype=np.int64)

    def free(self, rows: Ints) -> None:
        for table in self._tables:
            table.clear(rows)
        for row in rows.tolist():
            self._free.add(row)
            heappush(self._lowest, row)
        length = len(self._tables[0])
        while length - 1 in self._free:
            self._free.remove(length := length - 1)
        if length < len(self._tables[0]):
            self._resize(length)

    def _resize(self, length: int) -> None:
        for table in self._tables:
            table.resize(length)
