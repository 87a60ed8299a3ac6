"""Recordings of a grid's frequency, with a row for each sample."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from regfleet.models.arrays import Floats
from regfleet.models.market.signal import Signal
from regfleet.readers.options import DEFAULT_OPTIONS, TIME_FIELDS, Read, ReadOptions
from regfleet.readers.tables.header import Header
from regfleet.readers.tables.kinds import Kind, Lacks
from regfleet.readers.tables.numbers import Numbers
from regfleet.readers.tables.series import Recording, in_time_order, usual_period_s
from regfleet.readers.tables.sources import open_tables
from regfleet.readers.tables.stamps import Stamps
from regfleet.readers.tables.table import Table
from regfleet.readers.tables.time_columns import When, series_time
from regfleet.readers.tables.units import HERTZ
from regfleet.readers.tables.workbooks import only

NO_SIGNAL = "it holds a grid's frequency, which needs a market such as sweden"

_NOMINAL_HZ = (50.0, 60.0)
_USUAL_HZ = 0.5  # from nominal, for most of any recording
_POSSIBLE_HZ = 5.0  # generators have all tripped before that
_SLOWEST_S = 60
_WORDS = {"frequency", "freq", "hz", "frekvens", "frequenz", "taajuus"}
_FINGRID_ZONE = "Europe/Helsinki"


def read_frequency(path: Path | str, options: ReadOptions = DEFAULT_OPTIONS) -> Read[Signal]:
    """In Hz. Spikes are left in, and dropouts become gaps."""
    with open_tables(Path(path), options, [KIND]) as tables:
        return frequency_from_tables(tables, Path(path))


def frequency_from_tables(tables: Sequence[Table], path: Path) -> Read[Signal]:
    table = only(tables, path)
    table.report_unmatched([*TIME_FIELDS, "frequency"])
    header, columns = table.header, _columns(table.header)
    if len(columns) > 1:
        raise table.error(f"choose one of {header.shown(columns)} with --column frequency=HEADER")
    if _is_fingrids(header, path):
        table.options = table.options.assuming(_FINGRID_ZONE)
    recording = Recording(table, series_time(header) or When(0))
    numbers = Numbers(table, columns[0], "frequency", HERTZ)
    lines = table.scan(recording.times, numbers)
    hz = numbers.values
    if (nominal_hz := nominal_of(hz)) is None:
        cause = "is not a grid's frequency: most values must be near 50 or 60 Hz"
        raise table.error(cause, column=columns[0])
    known = np.abs(hz - nominal_hz) <= _POSSIBLE_HZ
    table.warn_rows(~known, lines, "dropouts (blank, 0 or no grid's frequency) left out")
    ts = recording.instants(lines, known)
    known &= ~np.isnan(ts)
    ts, hz, lines = ts[known], hz[known], lines[known]
    order = in_time_order(table, ts, lines, [hz])
    if (period_s := usual_period_s(table, ts[order], lines[order])) > _SLOWEST_S:
        raise table.error(
            f"a row every {period_s:g} s is too slow for a frequency; expected one each second"
        )
    return Read(Signal(ts[order], hz[order], period_s), table.warnings, table.taken)


def nominal_of(values: Floats) -> float | None:
    """That of the grid which most of the values fit, apart from blanks and zeros."""
    count = np.count_nonzero((values > 0) | (values < 0))
    for hz in _NOMINAL_HZ:
        if 2 * np.count_nonzero((values > hz - _USUAL_HZ) & (values < hz + _USUAL_HZ)) > count:
            return hz
    return None


def holds_frequency(header: Header, column: int) -> bool:
    """By its name, or by its first rows if it has none that tells."""
    if _WORDS & set(header.words[column]):
        return True
    if header.keys[column] not in ("value", "f"):
        return False
    cells = [cell.replace(",", ".") for cell in header.sample(column)]
    return bool(cells) and nominal_of(Stamps.parse(cells).seconds) is not None


def _columns(header: Header) -> list[int]:
    if (mapped := header.mapped("frequency")) is not None:
        return [mapped]
    return [at for at in header.columns if holds_frequency(header, at)] or header.named("value")


def _is_fingrids(header: Header, path: Path) -> bool:
    """Its daily files name no zone. One that was renamed still has its header and its 10 Hz."""
    if path.name.lower().startswith("taajuusdata"):
        return True
    if header.names != ["Time", "Value"]:
        return False
    return bool(np.isclose(np.diff(Stamps.parse(header.sample(0)).seconds), 0.1).any())


def _lacks(header: Header) -> Lacks:
    lacks: Lacks = {} if series_time(header) else {"time": None}
    return lacks if _columns(header) else lacks | {"frequency": None}


def _likeness(header: Header) -> float:
    if header.mapped("frequency") is None and not is_recording(header):
        return 0
    return 2 + (series_time(header) is not None)


def is_recording(header: Header) -> bool:
    return any(holds_frequency(header, at) for at in header.columns) and bool(series_time(header))


KIND = Kind(
    "a frequency",
    "columns time and frequency_hz",
    fits=lambda header: bool(_columns(header) and series_time(header)),
    lacks=_lacks,
    likeness=_likeness,
)
