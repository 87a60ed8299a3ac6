"""When each vehicle came and left."""

import numpy as np

from regfleet.models.arrays import DAY_S, Floats
from regfleet.readers.sessions.columns import Layout
from regfleet.readers.sessions.statements import stated_departure
from regfleet.readers.tables import zones
from regfleet.readers.tables.day_order import date_order, unswapped
from regfleet.readers.tables.numbers import Durations
from regfleet.readers.tables.stamps import DOTTED, Stamps
from regfleet.readers.tables.table import ANY, Lines, Table
from regfleet.readers.tables.time_columns import When
from regfleet.readers.tables.times import Times, Zones


class Spans:
    """Collects the plug-in, the plug-out or the duration, and any stated departure."""

    def __init__(self, table: Table, layout: Layout) -> None:
        self._table = table
        arrival, departure = layout.arrival or When(0), layout.departure
        self.plug_in = Times(table, arrival, "arrival")
        self._plug_out = Times(table, departure, "departure") if departure else None
        if self._plug_out:
            self._plug_out.share_zone(self.plug_in)
            self.plug_in.share_zone(self._plug_out)
        date = departure.date if departure else None
        self._one_date = date is not None and date in (arrival.column, arrival.date)
        self._duration = None
        if layout.duration is not None and not departure:
            self._duration = Durations(table, layout.duration, "duration")
        elif layout.duration is not None and self._one_date:  # only it can tell of a second night
            self._duration = Durations(table, layout.duration, tolerated=ANY)
        at = stated_departure(table.header)
        self._stated = None
        if at is not None:
            self._stated = Times(table, When(at), "stated_departure", tolerated=ANY)
        self.others = (self._plug_out, self._duration, self._stated)

    def instants(self, lines: Lines) -> tuple[Floats, Floats, Floats]:
        """Arrival, departure and stated departure, with NaN where a row has none."""
        table, stay = self._table, [self.plug_in, *filter(None, [self._plug_out])]
        columns = [*stay, *filter(None, [self._stated])]
        runs = Stamps.join([times.runs for times in columns])
        order = date_order(table, runs, np.concatenate([lines[t.starts] for t in columns]))
        days = {times: times.days(order, lines) for times in columns}
        by_row = [np.repeat(days[times], times.lengths) for times in stay]
        loose = [np.repeat(times.runs.form >= DOTTED, times.lengths) for times in stay]
        for times, mended in zip(stay, unswapped(table, by_row, loose, lines), strict=True):
            days[times] = mended[times.starts]
        zoned = {times: times.zones(days[times]) for times in columns}
        wall_s = {times: times.wall(days[times]) for times in columns}
        arrival = self._in_zones(wall_s[self.plug_in], zoned[self.plug_in], lines)

        def later(times: Times) -> Floats:
            return self._in_zones(wall_s[times], zoned[times], lines, arrival)

        if self._plug_out is None:
            departure = arrival + self._duration_s()
        else:
            if self._one_date:
                stay_s = wall_s[self._plug_out] - wall_s[self.plug_in]
                wall_s[self._plug_out] += DAY_S * self._nights(stay_s, lines)
            departure = later(self._plug_out)
        return arrival, departure, later(self._stated) if self._stated else arrival * np.nan

    def _duration_s(self) -> Floats:
        table, duration = self._table, self._duration
        assert duration is not None
        if duration.lacks_unit:
            cause = "the durations name no unit; pass --unit duration=s, min or h"
            raise table.error(cause, column=duration.column)
        if "charg" in table.header.keys[duration.column]:
            table.warn("the charging time is read as the stay, which may have been longer")
        return duration.values

    def _nights(self, stay_s: Floats, lines: Lines) -> Floats:
        """How many days after the row's one date each vehicle left."""
        nights = (stay_s < 0).astype(float)
        if self._duration and not self._duration.lacks_unit:
            nights = np.fmax(nights, np.round((self._duration.values - stay_s) / DAY_S))
        what = "plug-outs with no date of their own, read as on a later day"
        self._table.warn_rows(nights > 0, lines, what)
        return nights

    def _in_zones(
        self, wall_s: Floats, zoned: Zones, lines: Lines, arrival: Floats | None = None
    ) -> Floats:
        ts = wall_s.copy()
        for zone, within in zoned:
            part, rows, shift_s = zones.offsets(wall_s[within], zone)
            if arrival is not None:  # in the repeated hour it may seem to precede its plug-in
                part[rows] += np.maximum(shift_s, 0) * (part[rows] < arrival[within][rows])
            ts[within] = part
            what = f"times in an hour that clocks in {zone} skipped or repeated"
            self._table.warn_rows(np.ones(len(rows), dtype=bool), lines[within][rows], what)
        return ts
