"""What is known of each site, kept through a restart: the month's peaks, and its other load."""

import io
from collections.abc import Callable

import numpy as np

from regfleet.controllers.dispatch.fleet import Fleet
from regfleet.models.fleet.tariffs import Tariffs

_COLUMNS = ("most_other_kw", "least_other_kw")


def snapshot(fleet: Fleet) -> Callable[[], bytes]:
    """A copy, which another thread can pack."""
    sites = fleet.sites
    rows = np.array(list(sites.rows.values()), dtype=np.int64)
    table = sites.table.take(rows)
    columns = {
        "number": table.number,
        "tariff": table.tariff,
        "marks": np.array(_marks(fleet.tariffs)),
        "usual": sites.usual[rows].astype(np.float32),
        "daily_kw": sites.peaks.daily_kw[rows],
        "month": sites.peaks.months[rows],
        **{name: getattr(table, name) for name in _COLUMNS},
    }

    def pack() -> bytes:
        out = io.BytesIO()
        np.savez_compressed(out, allow_pickle=False, **columns)
        return out.getvalue()

    return pack


def restore(fleet: Fleet, dumped: bytes, now: float) -> None:
    """Peaks are kept where the site's tariff still counts them in the same way."""
    sites, kept, marks = fleet.sites, dict(np.load(io.BytesIO(dumped))), _marks(fleet.tariffs)
    rows = np.array([sites.row(now, number) for number in kept["number"].tolist()], dtype=np.int64)
    sites.usual[rows] = kept["usual"]
    for name in _COLUMNS:
        sites.table.rows[name][rows] = kept[name]
    for number, mark in enumerate(kept["marks"].tolist()):
        if mark in marks:
            own, tariff = kept["tariff"] == number, marks.index(mark)
            charges = len(fleet.tariffs.all[tariff].demand)
            sites.table.tariff[rows[own]], sites.peaks.months[rows[own]] = (
                tariff,
                kept["month"][own],
            )
            sites.peaks.daily_kw[rows[own], :charges] = kept["daily_kw"][own, :charges]


def _marks(tariffs: Tariffs) -> list[str]:
    names = zip(tariffs.names, tariffs.all, strict=True)
    return [f"{name} {[demand.minutes for demand in tariff.demand]}" for name, tariff in names]
