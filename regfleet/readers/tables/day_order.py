"""Which of a date's numbers is the day, and whether a spreadsheet has got that wrong."""

from collections.abc import Sequence

import numpy as np

from regfleet.models.arrays import Bools, Floats, Ints
from regfleet.readers.options import DateOrder
from regfleet.readers.tables import dates
from regfleet.readers.tables.stamps import DOTTED, SLASHED, Stamps
from regfleet.readers.tables.table import Lines, Table

LONGEST_STAY_DAYS = 26  # a night with its day and month swapped lasts over 27

_ORDER_NAMES = {"mdy": "month first", "dmy": "day first"}


def date_order(
    table: Table, stamps: Stamps, lines: Lines | None, *, daily: bool = False, pjm: bool = False
) -> DateOrder:
    """One order for a whole file. `daily` files cover day after day; `pjm` ones are PJM's own."""
    if table.options.date_order:
        return table.options.date_order
    rows = np.flatnonzero(stamps.form >= DOTTED)
    loose = stamps.take(rows)
    if not len(loose):
        return "mdy"
    if not np.isnan(loose.ymd).all():
        table.warn("a two-digit year is taken to come last; if it is first, pass --date-order ymd")
    day_first, month_first = np.isnan(loose.mdy).sum(), np.isnan(loose.dmy).sum()
    if (np.isnan(loose.mdy) != np.isnan(loose.dmy)).any():
        return "dmy" if day_first > month_first else "mdy"  # the others are then faults
    if not (differ := np.abs(loose.mdy - loose.dmy) > 0).any():
        return "mdy"
    steps = {"mdy": np.diff(np.unique(loose.mdy)), "dmy": np.diff(np.unique(loose.dmy))}
    running = [order for order, step in steps.items() if daily and (step == 1).any()]
    row = int(differ.argmax())
    mark = "." if loose.form[row] == DOTTED else "/"
    example = dates.written(loose.mdy[row], f"%-m{mark}%-d{mark}%Y")
    if len(running) == 1:
        name, reason = running[0], "which makes the days consecutive"
    elif not (loose.form == SLASHED).any():
        name, reason = "dmy", "as is usual with dots"
    elif pjm:
        name, reason = "mdy", "as PJM writes it"
    else:
        raise table.error(
            f"the date {example} is ambiguous, as day or month could come first; "
            "pass --date-order dmy or --date-order mdy",
            None if lines is None else int(lines[rows[row]]),
        )
    table.warn(
        f"the ambiguous date {example} is read {_ORDER_NAMES[name]}, {reason}; "
        "--date-order settles it"
    )
    return "dmy" if name == "dmy" else "mdy"


def unswapped(
    table: Table,
    days: Sequence[Floats],
    loose: Sequence[Bools],
    lines: Lines | None,
    lengths: Ints | None = None,
) -> Sequence[Floats]:
    """Mend swapped dates where that is sure, and report them either way.

    Each day stands for `lengths` rows. An order that the user chose is never overruled.
    """
    if (found := _find_swap(days, loose)) is None:
        return days
    other, sure = found
    moved = np.logical_or.reduce([np.abs(a - b) > 0 for a, b in zip(days, other, strict=True)])
    count = moved.sum() if lengths is None else lengths[moved].sum()
    mend = sure and not table.options.date_order
    what = (
        "dates with day and month swapped, as by a spreadsheet, put right (--date-order stops this)"
        if mend
        else "dates whose day and month look swapped, read as they are written"
    )
    place = "in the header" if lines is None else f"first at {table.place(lines[moved].min())}"
    table.warn(f"{what}: {count:,} ({place})")
    return other if mend else days


def _find_swap(days: Sequence[Floats], loose: Sequence[Bools]) -> tuple[list[Floats], bool] | None:
    """The days with day and month exchanged, if they look wrong as they are, and if that is sure.

    A spreadsheet that expects the other order swaps every date up to the 12th, and leaves the rest
    as text. `days` has one column, or a plug-in's and a plug-out's; `loose` marks that text.
    """
    every, text = np.concatenate(days), np.concatenate(loose)
    late = dates.is_past_the_12th(every)
    retyped = bool(text.any() and (text == late)[~np.isnan(every)].all())
    other = [dates.swapped(column) for column in days]
    before, after = _roughness(days[0]), _roughness(other[0])
    mended = broken = 0
    if len(days) > 1:
        was, now = (_absurd(pair[1] - pair[0]) for pair in (days, other))
        mended, broken = int((was & ~now).sum()), int((now & ~was).sum())
    if 10 * broken > mended or after > before or (after == before and not mended):
        return None
    much = after <= before / 2
    moved = other[0] != days[0]
    joins = (moved[1:] != moved[:-1]) & (np.abs(np.diff(other[0])) == 1)
    if retyped or mended > 1 or (much and (mended or (joins.any() and late.any()))):
        return other, True
    return (other, False) if much and len(np.unique(days[0][moved])) > 2 else None


def _absurd(stay_days: Floats) -> Bools:
    return (stay_days < 0) | (stay_days > LONGEST_STAY_DAYS)


def _roughness(days: Floats) -> float:
    """0 for day after day. It grows with each leap, from row to row and across the calendar."""
    days = days[~np.isnan(days)]
    leaps = np.abs(np.concatenate([np.diff(days), np.diff(np.unique(days))]))
    return float(np.log2(leaps[leaps > 1]).sum())
