"""From a request to an offer, by the configured strategy."""

from regfleet.controllers.fallback import fallback
from regfleet.controllers.offering import offer_from
from regfleet.controllers.outlook import Outlook
from regfleet.controllers.planning import day_ahead, empirical, hour_ahead
from regfleet.controllers.planning.program import vet
from regfleet.controllers.request import Request
from regfleet.errors import SolveError
from regfleet.models.offer import Offer


def solve(request: Request) -> Offer:
    """A checked offer; or, if there is none in time, the safe one with the reason."""
    outlook = Outlook(request)
    planner = (
        empirical
        if outlook.informed
        else day_ahead
        if request.gate.stage == "day-ahead"
        else hour_ahead
    )
    try:
        plan = planner.plan(outlook)
        vet(plan, outlook)
    except SolveError as error:
        return fallback(request, str(error))
    return offer_from(outlook, plan)
