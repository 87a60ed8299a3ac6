"""A run against what the same vehicles would have had with no control at all."""

from dataclasses import dataclass, field

import numpy as np

from regfleet.models.arrays import Floats
from regfleet.models.fleet.drivers.stays import SHORT_KWH


@dataclass(frozen=True, eq=False)
class Outcome:
    """What a run came to for the drivers and in money."""

    days: float
    delivered_kwh: dict[int, float]  # by stay, for those that ended in the run
    net_usd_per_day: float
    energy_usd_per_kwh: float  # the mean paid
    stayed: dict[int, tuple[float, float]] = field(default_factory=dict)  # arrival and departure


def stay_by_stay(run: Outcome, on_arrival: Outcome) -> dict[str, Floats]:
    """A row for each stay that ended in the run."""
    spans = np.array([run.stayed[stay] for stay in on_arrival.delivered_kwh]).reshape(-1, 2)
    due_kwh, got_kwh, lack_kwh = _energies(run, on_arrival)
    return {
        "arrival": spans[:, 0],
        "departure": spans[:, 1],
        "on_arrival_kwh": due_kwh,
        "delivered_kwh": got_kwh,
        "lack_kwh": lack_kwh,
    }


def against(run: Outcome, on_arrival: Outcome, market_usd_per_kwh: float) -> dict[str, float]:
    """Nothing is excused, and one vehicle's surplus offsets nothing.

    Energy that was not delivered is charged at the dearest of the mean prices, so that it can
    never count as a saving.
    """
    due_kwh, _, lack_kwh = _energies(run, on_arrival)
    usd_per_kwh = max(run.energy_usd_per_kwh, on_arrival.energy_usd_per_kwh, market_usd_per_kwh)
    owed_usd_per_day = float(lack_kwh.sum()) * usd_per_kwh / run.days
    return {
        "left_short": int((lack_kwh > SHORT_KWH).sum()),
        "undelivered_share": float(lack_kwh.sum() / max(due_kwh.sum(), 1e-9)),
        "on_arrival_net_usd_per_day": on_arrival.net_usd_per_day,
        "gain_usd_per_day": run.net_usd_per_day - on_arrival.net_usd_per_day - owed_usd_per_day,
    }


def _energies(run: Outcome, on_arrival: Outcome) -> tuple[Floats, Floats, Floats]:
    """What each stay was due, what it got, and what it lacked."""
    due_kwh = np.array(list(on_arrival.delivered_kwh.values()))
    got_kwh = np.array([run.delivered_kwh[stay] for stay in on_arrival.delivered_kwh])
    return due_kwh, got_kwh, np.maximum(due_kwh - got_kwh, 0)
