"""Telling from its power alone when a vehicle is full, or nearly so."""

from math import isnan, nan

from regfleet.controllers.dispatch.slot import Slot, unfinished
from regfleet.controllers.settings import Control
from regfleet.models.compiled import given, helper
from regfleet.models.fleet.devices import Listed

IDLE_KW = 0.1
WATCH_EVERY_S = 6.0  # sooner notices a full vehicle earlier, and costs every tick more
# A driver who comes to unplug stops the charge first, so a shorter rest does not prove it full.
FULL_BEFORE_S = 120.0
TAPER_H = 0.25  # at its present power, for a tapering battery to fill
_LOWEST_LIMIT = 0.5  # of its capacity; a vehicle that stops under this is not taken to be full
_WAKING_S = 120.0  # beyond `max_pause_s`, for the command that ends a pause to take effect
_TAPERED_SHARE = 0.8  # of what it has drawn before; higher takes more noise for a taper
_RECOVERED = 1.2  # times its tapered power, which shows that it was no taper


@helper
def worth_watching(d: Slot, listed: Listed) -> bool:
    """Those of unknown need, and those that may stop short of an assumed target."""
    assumed = isnan(listed.target_kwh) and isnan(listed.need_kwh)
    may_stop = d.open_ended or (assumed and d.energy_kwh >= _LOWEST_LIMIT * d.ceiling_kwh)
    return d.full or (may_stop and unfinished(d))


@helper
def watch(d: Slot, now: float, silent_before: float, control: Control) -> None:
    offered_kw = given(d.setpoint_kw, d.safe_kw)
    if abs(d.power_kw) >= IDLE_KW:
        d.drew_at, d.stopped_at, d.peak_kw = now, nan, max(d.peak_kw, d.power_kw)
        settled = now - d.changed_at >= control.settle_s
        if settled and d.power_kw < _TAPERED_SHARE * min(offered_kw, d.peak_kw):
            d.tapered_kw = d.power_kw
        if d.power_kw > _RECOVERED * d.tapered_kw:
            d.tapered_kw = nan
    elif d.full or (d.heard_at >= silent_before and offered_kw >= 2 * IDLE_KW):
        d.stopped_at = given(d.stopped_at, now)
    else:
        d.stopped_at = nan
    # A vehicle cannot fill up while it is paused, so one that fails to resume is asleep.
    awake = d.stopped_at - d.drew_at <= control.max_pause_s + _WAKING_S
    d.full = awake and now - d.stopped_at >= control.settle_s + d.min_interval_s
