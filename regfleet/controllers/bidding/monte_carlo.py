"""Following an offer through runs of the signal's history, with the fleet as one battery."""

import numpy as np
from msgspec.structs import astuple

from regfleet.controllers.bidding.capability import CASE_WEIGHTS
from regfleet.controllers.bidding.forecast import Forecast, Plan
from regfleet.models.arrays import HOUR_S, Floats
from regfleet.models.fleet.envelope import Envelope
from regfleet.models.fleet.ratings import stored_kw
from regfleet.models.market.history import SLOT_S, Slots, sides, slot_edges
from regfleet.models.market.offer import Prediction

_PATHS = 240  # more steadies the tails, and slows every bid


def committed_charge_kwh(forecast: Forecast) -> float:
    """What the committed intervals are expected to put into batteries, before any is taken."""
    up, down = sides(forecast.request.history.slots.levels)
    total_kwh = 0.0
    for i in forecast.request.committed:
        baseline_kw = i.baseline_kw - forecast.fixed_kw(np.array([i.start, i.end]))
        charging_kw = np.maximum(baseline_kw - up * i.up_kw + down * i.down_kw, 0).mean()
        total_kwh += float(charging_kw) * (i.end - i.start) / HOUR_S
    return total_kwh * forecast.charge_efficiency


def committed_runs(forecast: Forecast, fleet: Envelope | None = None) -> tuple[Floats, Slots]:
    """Runs of the signal: the energy that each leaves at the first free block, and its rest."""
    request = forecast.request
    committed = slot_edges(request.now, float(forecast.edges[0]))
    count = len(committed) - 1
    length = count + round((forecast.edges[1] - forecast.starts[0]) / SLOT_S)
    paths = request.history.paths(_PATHS, length, forecast.rng, forecast.recent_signal)
    energy_kwh = np.zeros(_PATHS)
    if count:
        baseline_kw, up_kw, down_kw = request.committed_at(committed[:-1])
        plan = Plan(baseline_kw - forecast.fixed_kw(committed), up_kw, down_kw)
        energy_kwh, _, _ = _follow(
            forecast,
            fleet or forecast.envelope,
            energy_kwh,
            committed,
            paths.levels[:, :count],
            plan,
        )
    return energy_kwh, Slots(paths.levels[:, count:], paths.mileage[:, count:])


def predict(forecast: Forecast, plan: Plan) -> Prediction:
    """Follow the first block through runs of the signal, and each fleet that may turn up."""
    fleets = forecast.envelopes if forecast.erratic else [forecast.envelope]
    found = [astuple(_predict(forecast, fleet, plan)) for fleet in fleets]
    return Prediction(*np.mean(found, axis=0).tolist())


def _predict(forecast: Forecast, fleet: Envelope, plan: Plan) -> Prediction:
    energy_kwh, paths = committed_runs(forecast, fleet)
    edges = slot_edges(*forecast.edges[:2])
    first = Plan(*(np.full(len(edges) - 1, kw[0]) for kw in vars(plan).values()))
    limits_kw = None
    if forecast.vehicle_by_vehicle:  # each run meets one case of the limits, as often as is likely
        cases = np.searchsorted(CASE_WEIGHTS.cumsum(), (np.arange(_PATHS) + 0.5) / _PATHS)
        limits_kw = np.array(forecast.capability.cases())[
            :, forecast.rng.permutation(cases), None, None
        ]
    _, error_kw, violated = _follow(
        forecast, fleet, energy_kwh, edges, paths.levels, first, limits_kw
    )
    up, down = sides(paths.levels)
    asked_kw = (up * plan.up_kw[0] + down * plan.down_kw[0]).mean(axis=(1, 2))
    capacity_kw = float(forecast.market.capacity_kw(plan.up_kw, plan.down_kw)[0])
    rule = forecast.market.score.rule
    scale_kw = (asked_kw + capacity_kw) / 2 if rule == "error" else asked_kw
    score = float(np.maximum(1 - error_kw / np.maximum(scale_kw, 1e-9), 0).mean())
    first_hours = forecast.hours * (np.arange(len(forecast.hours)) == 0)
    return Prediction(
        score, float(forecast.pay(plan.up_kw, plan.down_kw, first_hours)) * score, violated
    )


def _follow(
    forecast: Forecast,
    fleet: Envelope,
    energy_kwh: Floats,
    edges: Floats,
    levels: Floats,
    plan: Plan,
    limits_kw: Floats | None = None,
) -> tuple[Floats, Floats, float]:
    """Each run's final energy and mean error, and the share of the time outside the limits."""
    charge_kw, discharge_kw = fleet.ratings_kw(edges)
    lower_kwh, upper_kwh = forecast.energy_limits_kwh(fleet, edges[1:])
    lower_kwh = lower_kwh - forecast.surplus_range_kwh(fleet, fleet.ts[:1], edges[1:], -1)
    upper_kwh = upper_kwh + forecast.surplus_range_kwh(fleet, fleet.ts[:1], edges[1:], 1)
    hours = np.diff(edges) / HOUR_S
    up, down = sides(levels.transpose(0, 2, 1))
    target_kw = plan.baseline_kw - up * plan.up_kw + down * plan.down_kw
    low_kw, high_kw = (-discharge_kw, charge_kw) if limits_kw is None else limits_kw
    power_kw = np.clip(target_kw, low_kw, high_kw)
    error_kwh = np.abs(target_kw - power_kw).mean(axis=1) @ hours
    violated = (np.abs(target_kw - power_kw) > 1e-6 * forecast.unit_kw).mean(axis=1)
    stored = stored_kw(power_kw, forecast.charge_efficiency, forecast.discharge_efficiency)
    for slot, step_kwh in enumerate((stored.mean(axis=1) * hours).T):
        wanted_kwh = energy_kwh + step_kwh
        energy_kwh = np.clip(wanted_kwh, lower_kwh[slot], upper_kwh[slot])
        refused_kwh = np.abs(wanted_kwh - energy_kwh)
        error_kwh += refused_kwh
        stuck = np.minimum(refused_kwh / (np.abs(step_kwh) + 1e-6 * forecast.unit_kw), 1)
        violated[:, slot] = np.maximum(violated[:, slot], stuck)
    return energy_kwh, error_kwh / hours.sum(), float(violated.mean())
