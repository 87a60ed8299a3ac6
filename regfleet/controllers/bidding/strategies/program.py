"""What every program shares, whichever way it is written: its decisions, and distrust of solvers.

Inside a program, power is in units of the fleet's largest rating, so that its numbers are near 1
whatever the size of the fleet.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from regfleet.controllers.bidding.forecast import Forecast
from regfleet.errors import SolveError
from regfleet.models.arrays import Floats

Expression = Any  # cvxpy's own types are too loose to check against
Variable = Callable[[tuple[int, ...], Floats, Floats], Expression]  # of a shape, between two bounds

TOLERANCE = 1e-4


def check(solver: str, breach: float) -> None:
    if not breach <= TOLERANCE:
        raise SolveError(f"{solver}'s answer breaks a constraint by {breach:.2g}")


def baseline(forecast: Forecast, variable: Variable) -> Expression:
    unit_kw = forecast.unit_kw
    return variable(
        forecast.hours.shape, -forecast.discharge_kw / unit_kw, forecast.charge_kw / unit_kw
    )


def capacity(
    forecast: Forecast, variable: Variable, schedule: Expression
) -> tuple[Expression, Expression, list[Expression]]:
    """Up and down offers around a baseline, within the caps. In a symmetric market, one."""
    most_up, most_down, most_sum, charge, discharge = (
        np.broadcast_to(kw / forecast.unit_kw, schedule.shape).copy()
        for kw in (
            forecast.most_up_kw, forecast.most_down_kw, forecast.most_sum_kw, forecast.charge_kw,
            forecast.discharge_kw,
        )
    )  # fmt: skip
    shape, nothing = schedule.shape, np.zeros(schedule.shape)
    if forecast.market.symmetric:
        most = np.minimum(np.minimum(most_up, most_down), most_sum / 2)
        up = down = variable(shape, nothing, most)
    else:
        up, down = variable(shape, nothing, most_up), variable(shape, nothing, most_down)
    if forecast.within_ratings:
        return up, down, [schedule + down <= charge, up - schedule <= discharge]
    return up, down, [] if up is down else [up + down <= most_sum]
