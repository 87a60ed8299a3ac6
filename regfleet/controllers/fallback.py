"""The offer that needs no solver: charge what is needed, and sell nothing."""

import numpy as np

from regfleet.controllers.offering import offer_from
from regfleet.controllers.outlook import Outlook, Plan
from regfleet.controllers.rehearsal import futures
from regfleet.controllers.request import Request
from regfleet.models.offer import Offer


def fallback(request: Request, reason: str) -> Offer:
    """Each block charges at the lowest steady power that meets every later deadline."""
    outlook = Outlook(request)
    envelope, edges = outlook.envelope, outlook.edges
    lower_kwh, upper_kwh = outlook.energy_limits_kwh(envelope, edges[1:])
    energy_kwh = float(futures(outlook)[0].mean())
    efficiency = outlook.charge_efficiency
    baseline_kw = np.zeros(len(outlook.hours))
    for block, hours in enumerate(outlook.hours):
        steady_kw = ((lower_kwh[block:] - energy_kwh) / outlook.hours[block:].cumsum()).max()
        stored_kw = min(steady_kw, (upper_kwh[block] - energy_kwh) / hours)
        baseline_kw[block] = np.clip(stored_kw / efficiency, 0, outlook.charge_kw[block])
        energy_kwh += baseline_kw[block] * efficiency * hours
    nothing = np.zeros(len(baseline_kw))
    return offer_from(outlook, Plan(baseline_kw, nothing, nothing), reason)
