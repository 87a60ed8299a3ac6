"""From a plan to what the market is told."""

import numpy as np

from regfleet.controllers.outlook import Outlook, Plan
from regfleet.controllers.rehearsal import predict
from regfleet.models.history import sides
from regfleet.models.offer import Interval, Offer


def offer_from(outlook: Outlook, plan: Plan, fallback: str | None = None) -> Offer:
    """The part of a plan that the gate asks for, in the market's own steps."""
    gate = outlook.request.gate
    up_kw = np.clip(plan.up_kw, 0, outlook.most_up_kw)
    down_kw = np.clip(plan.down_kw, 0, outlook.most_down_kw)
    up_kw, down_kw = outlook.within_sum(up_kw, down_kw)
    if outlook.market.symmetric:
        up_kw = down_kw = np.minimum(up_kw, down_kw)
    # A solver's dust is no offer.
    up_kw, down_kw = (
        outlook.market.tradable_kw(kw * (kw > 1e-4 * outlook.unit_kw)) for kw in (up_kw, down_kw)
    )
    own_kw = plan.baseline_kw
    if gate.stage == "hour-ahead" and (outlook.market.step_kw or outlook.market.minimum_kw):
        # The baseline offset the mean signal, also on the capacity that was rounded away.
        up, down = (side.mean() for side in sides(outlook.request.history.slots.levels))
        own_kw = own_kw - up * (plan.up_kw - up_kw) + down * (plan.down_kw - down_kw)
        own_kw = np.clip(own_kw, -outlook.discharge_kw, outlook.charge_kw)
    baseline_kw = np.round(own_kw + outlook.fixed_kw(outlook.edges), 3) + 0.0
    ends = outlook.edges[1:]
    rows = (ends > gate.start) & (ends <= gate.end)
    table = np.stack([ends - outlook.market.block_s, ends, baseline_kw, up_kw, down_kw], axis=1)
    firm = gate.stage == "hour-ahead" and up_kw[0] + down_kw[0] > 0
    return Offer(
        gate=gate,
        intervals=tuple(Interval(*row) for row in table[rows].tolist()),
        fallback=fallback,
        prediction=predict(outlook, Plan(own_kw, up_kw, down_kw)) if firm else None,
        rated_kw=tuple(outlook.rated_kw[rows].round(3).tolist()),
    )
