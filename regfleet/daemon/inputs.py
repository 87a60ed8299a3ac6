"""The files that the daemon learns from, or the built-in figures in their place."""

import copy
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import numpy as np
import structlog
from msgspec.structs import replace

from regfleet.controllers.aggregator import Aggregator
from regfleet.daemon.config import Config
from regfleet.models.drivers.model import MEMORY_S
from regfleet.models.drivers.stays import FinishedStays
from regfleet.models.generator import generate_signal
from regfleet.models.history import SignalHistory
from regfleet.models.prices import Prices
from regfleet.readers.market import read_market
from regfleet.readers.options import Read
from regfleet.readers.prices import read_prices
from regfleet.readers.sessions import read_sessions
from regfleet.readers.signal import read_signal

BUILT_IN_HOURS = 24 * 28
USUAL_CHARGER_KW = 7.2

T = TypeVar("T")

log = structlog.get_logger()


def load_aggregator(config: Config, now: float) -> Aggregator:
    return load_inputs(config)(now)


def load_inputs(config: Config) -> Callable[[float], Aggregator]:
    """Read the files now, and make from them a new aggregator at any later instant."""
    market = read_market(config.market)
    if config.shadow:  # its score is that of a fleet which was never told, and must not stop bids
        market = replace(market, score=replace(market.score, disqualify_below=0.0))
    history, prices, past = load_history(config), load_prices(config), load_past_stays(config)

    def new_aggregator(now: float) -> Aggregator:
        aggregator = Aggregator(market, config.settings, copy.deepcopy(history), prices, now=now)
        # They are never stored, so each start learns them once and none is shown as our own.
        recent = past.take((past.departure >= now - MEMORY_S) & (past.departure <= now))
        aggregator.drivers.add(recent)
        if len(past):
            report = log.info if len(recent) else log.warning
            report("drivers_history_read", sessions=len(past), recent_enough=len(recent))
        return aggregator

    return new_aggregator


def load_history(config: Config) -> SignalHistory:
    if config.signal.history:
        return SignalHistory.of(warned(read_signal(Path(config.signal.history), config.read)))
    log.info("using built-in signal statistics", kind=config.signal.kind, setting="signal.history")
    return SignalHistory.of(generate_signal(config.signal.kind, BUILT_IN_HOURS, seed=0), prior=True)


def load_prices(config: Config) -> Prices:
    if config.prices.files:
        return warned(read_prices([Path(name) for name in config.prices.files], config.read))
    if not (config.prices.folder or config.dataminer.enabled):
        log.info("using built-in prices", setting="prices.files")
    return Prices({})


def load_past_stays(config: Config) -> FinishedStays:
    if not config.drivers.history:
        return FinishedStays.none()
    past = FinishedStays.recorded(warned(read_sessions(config.drivers.history, config.read)))
    # A charger of unknown rating is a usual one, or as fast as its session shows it to be.
    fitting_kw = np.maximum(past.need_kwh / past.stay_h, USUAL_CHARGER_KW)
    past.rate_kw = np.where(np.isnan(past.rate_kw), fitting_kw, past.rate_kw)
    return past


def warned(read: Read[T]) -> T:
    for warning in read.warnings:
        log.warning("file_warning", detail=warning)
    return read.data
