"""The start and the end of each row, in a table where no time may be guessed or skipped."""

from collections.abc import Sequence

import numpy as np

from regfleet.models.arrays import HOUR_S, Bools, Floats, Ints
from regfleet.models.market.rules import Market
from regfleet.readers.tables import zones
from regfleet.readers.tables.header import DATES, Header, Holds
from regfleet.readers.tables.intervals import OwnLengths
from regfleet.readers.tables.series import SeriesTimes, to_instants
from regfleet.readers.tables.table import Lines, Table
from regfleet.readers.tables.time_columns import When, is_time_of_day, says_end, series_time
from regfleet.readers.tables.times import Times


class RowSpans:
    """A row that gives no end lasts for its numbered hour, or else for a block of the market."""

    def __init__(self, table: Table) -> None:
        self._table, self._when = table, start_of(table.header) or When(0)
        self._starts, end = Times(table, self._when), _dated_end(table.header, self._when)
        self._ends = Times(table, end, "time_end") if end else OwnLengths(table, self._when)
        if isinstance(self._ends, Times):
            self._ends.share_zone(self._starts)
            self._starts.share_zone(self._ends)
        self.collectors = self._starts, self._ends

    def instants(
        self, lines: Lines, series: Sequence[Ints], market: Market | None
    ) -> tuple[Floats, Floats]:
        """Of the rows in `series`. Those in one follow each other, and must not overlap."""
        table, placed = self._table, SeriesTimes(self._starts, lines)
        rows, ts = np.sort(np.concatenate(series)), placed.wall_s.copy()

        def refuse(among: Ints, bad: Bools, cause: str) -> None:
            if bad.any():
                raise table.error(cause, int(lines[among[bad][0]]))

        refuse(rows, np.isnan(ts[rows]), "has no time")
        for own in series:
            part = ts[own]
            skipped, guessed = to_instants(part, [(z, within[own]) for z, within in placed.zones])
            refuse(own, skipped, "the clocks skipped this time; name the zone with --timezone")
            refuse(own, guessed, "this time came twice; give it in UTC, or with its offset")
            ts[own] = part
        start, end = ts, ts.copy()
        if "time_end" in table.taken:
            end = self._own_ends(start, lines)
            refuse(rows, ~(end > start)[rows], "needs an end that is after its start")
        elif self._when.is_hour and self._when.part is None:
            end += HOUR_S
        elif market:
            inside = (ts[rows] - placed.are_ends).tolist()
            blocks = np.array([(market.block_start(t), market.block_end(t)) for t in inside]).T
            off = blocks[int(placed.are_ends)] != ts[rows]
            refuse(rows, off, "is not at the edge of a block, so it needs a start and an end")
            start[rows], end[rows] = blocks
        else:
            raise table.error("give each row a start and an end, or pass --market for its blocks")
        for own in series:
            order = own[np.argsort(start[own], kind="stable")]
            for at in np.flatnonzero(start[order[1:]] < end[order[:-1]])[:1].tolist():
                first, second = sorted(lines[order[at : at + 2]].tolist())
                raise table.error(
                    f"overlaps {table.place(first)}; give one total for a time", second
                )
        return start, end

    def _own_ends(self, start: Floats, lines: Lines) -> Floats:
        if isinstance(self._ends, OwnLengths):
            return start + self._ends.finish()
        placed, end = SeriesTimes(self._ends, lines), np.full(len(start), np.nan)
        for zone, within in placed.zones:
            part, odd, shift_s = zones.offsets(placed.wall_s[within], zone)
            part[odd] += np.maximum(shift_s, 0) * (part[odd] <= start[within][odd])  # the repeat
            end[within] = part
        short_s = -end % 300  # an end such as 13:59 or 13:59:59 is the last minute or second
        return np.where(np.isin(short_s, (1, 60)) & (start % 300 == 0), end + short_s, end)


def start_of(header: Header) -> When | None:
    """In a column of this name, numbers are times too."""
    return series_time(header) or next(map(When, header.named("start")), None)


def _dated_end(header: Header, start: When) -> When | None:
    if start.is_end is not False or start.is_hour or start.part is not None:
        return None
    ends = [at for at in header.columns if at not in start.columns and says_end(header, at)]
    if (mapped := header.mapped("time_end")) is not None:
        ends = [mapped]
    ends.sort(key=lambda at: header.zone_label(at) != header.zone_label(start.column))
    day = next((at for at in ends if header.holds(at) in DATES), None)
    clock = next((at for at in ends if is_time_of_day(header, at)), None)
    if day is None:
        return None
    return When(day) if clock is None or header.holds(day) is Holds.MOMENT else When(clock, day)
