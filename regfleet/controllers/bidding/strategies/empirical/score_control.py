"""Feedback from measured scores to the next offer, so that a wrong model cannot hide."""

from typing import NamedTuple

import numpy as np

from regfleet.controllers.bidding.request import Request

_MARGIN = 0.008  # aimed above the floor: more gives up pay, less ends more short runs under it
_RECOVERY_H = 12.0  # to spend a lead or make up a lag: shorter is surer, and swings the offer more
_RESERVE_H = 0.3  # of usual capacity, kept as a lead: more outlasts a worse night, and earns less
_SHRINK_LAG = (
    0.2  # the lag that would shrink an offer to nothing: less recovers sooner, on less pay
)
_LEAST_SHARE = 0.5  # lower would help little: small offers weigh little, and score worse on noise


class ErrorBudget(NamedTuple):
    error: float  # to plan for, as one less the score
    offer_share: float  # of the planned offer, which is really made


def error_budget(request: Request) -> ErrorBudget:
    """A lag on the floor first tightens the plan. One that no plan could make up shrinks it."""
    spare = 1 - request.settings.bidding.score_floor
    margin = min(_MARGIN, spare / 2)
    lead_kwh = request.score_credit_kwh - margin * request.score_basis_kwh
    usual_kw = max(request.score_basis_kwh / max(request.score_basis_hours, 1), 1e-3)
    error = spare - margin + (lead_kwh / usual_kw - _RESERVE_H) / _RECOVERY_H
    share = np.clip(1 + error / _SHRINK_LAG, _LEAST_SHARE, 1)
    return ErrorBudget(float(np.clip(error, spare / 10, 1.5 * spare)), float(share))
