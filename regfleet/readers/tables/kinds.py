"""The kinds of file, and what to say of a table that is none of them."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from regfleet.errors import InputError
from regfleet.readers.options import FIELDS
from regfleet.readers.tables.header import Header, Holds
from regfleet.readers.tables.stamps import INVALID, Stamps
from regfleet.readers.tables.time_columns import series_time

Lacks = dict[str, int | None]  # each missing field, and its likeliest column

_NUMERIC = re.compile(r"\W*\d")


class Kind(NamedTuple):
    name: str
    usual: str  # its columns, for someone who has to write such a file
    fits: Callable[[Header], bool]
    lacks: Callable[[Header], Lacks]
    likeness: Callable[[Header], float]  # 1 for a time, and 2 for a column that only this kind has
    objection: Callable[[Header], str] = lambda _: ""  # why no flag would make it this kind
    field: str = ""  # that makes any series this kind


def kind_of(header: Header, kinds: Sequence[Kind]) -> Kind | None:
    """The first that fits, unless the header looks more like a kind that lacks a column."""
    fitting = [kind for kind in kinds if kind.fits(header)]
    if not fitting or len(fitting) == len(kinds):
        return next(iter(fitting), None)
    rival = max(kind.likeness(header) for kind in kinds if kind not in fitting)
    return next((kind for kind in fitting if kind.likeness(header) >= rival), None)


def refusal(source: str, tried: Sequence[Header], kinds: Sequence[Kind]) -> InputError:
    """What the likeliest header lacks for the likeliest kind, and the flags that would mend it."""
    filled = [header for header in tried if any(header.names)]
    if not filled:
        return InputError(f"{source}: is empty")
    expected = "; or ".join(f"{kind.name} ({kind.usual})" for kind in kinds)
    header = max(filled, key=_wordiness)
    if _wordiness(header) <= 0:
        timeless = not any(":" in name for header in filled for name in header.names)
        lack = "no header row and no timestamps" if timeless else "no header row"
        return InputError(f"{source}: has {lack}; expected {expected}")
    kind = max(kinds, key=lambda kind: kind.likeness(header))
    if objection := kind.objection(header):
        notes = [f"expected {kind.name}, but {objection}"]
    elif len(kinds) > 1 and kind.field and kind.likeness(header) < 2 and series_time(header):
        notes = [f"its header, {header.shown()}, does not say what it holds"]
        column = _likely_amount(header)
        notes += [f"for {k.name} pass {header.flag(k.field, column)}" for k in kinds if k.field]
        notes.append("and give any unit that it does not name with --unit")
    elif len(kinds) > 1 and not kind.likeness(header):
        notes = [
            f"expected {expected}, but found {header.shown()}",
            "name other columns with --column FIELD=HEADER",
        ]
    else:
        lacks = kind.lacks(header)
        flags = " ".join(header.flag(field, column) for field, column in lacks.items())
        notes = [
            f"expected {kind.name}, but it has no column for {' or '.join(lacks)}",
            f"its header is {header.shown()}",
            f"if that is right for this file, pass {flags}",
        ]
    return InputError(f"{source}: {'; '.join([*header.unmatched(FIELDS), *notes])}")


def _likely_amount(header: Header) -> int | None:
    numbers = [at for at in header.columns if header.holds(at) is Holds.NUMBER]
    return header.lone_amount([at for at in numbers if header.keys[at] and not header.is_count(at)])


def _wordiness(header: Header) -> int:
    """Cells that could be names, less those that are data."""
    names = [name for name in header.names if name]
    data = zip(Stamps.parse(names).form != INVALID, map(_NUMERIC.match, names), strict=True)
    return sum(-1 if timed or numeric else 1 for timed, numeric in data)
