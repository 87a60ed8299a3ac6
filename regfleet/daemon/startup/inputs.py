"""The files that the daemon learns from, or the built-in figures in their place."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np
import structlog
from msgspec.structs import replace

from regfleet.controllers.aggregator import Aggregator
from regfleet.daemon.host.config import Config
from regfleet.models.fleet.drivers.model import MEMORY_S
from regfleet.models.fleet.drivers.stays import FinishedStays
from regfleet.models.fleet.tariffs import Tariff, Tariffs
from regfleet.models.market.generator import generate_for
from regfleet.models.market.history import SignalHistory
from regfleet.models.market.prices import Prices
from regfleet.models.market.rules import Market
from regfleet.models.packed import Packed
from regfleet.readers import apart
from regfleet.readers.dataminer import DataMiner
from regfleet.readers.energinet import Energinet
from regfleet.readers.folder import PriceFolder
from regfleet.readers.options import Read, ReadOptions
from regfleet.readers.tariffs import read_tariff

BUILT_IN_HOURS = 24 * 28
USUAL_CHARGER_KW = 7.2

T = TypeVar("T")

log = structlog.get_logger()


@dataclass(frozen=True)
class Inputs:
    """The files, read once, from which a new aggregator can be made at any later instant."""

    config: Config
    market: Market
    history: SignalHistory
    prices: Prices
    past: Packed[FinishedStays]
    tariffs: Tariffs

    def aggregator(self, now: float) -> Aggregator:
        history, past = copy.deepcopy(self.history), self.past.copy()
        aggregator = Aggregator(
            self.market, self.config.settings, history, self.prices, now=now, tariffs=self.tariffs
        )
        # They are never stored, so each start learns them once and none is shown as our own.
        recent = past.take((past.departure >= now - MEMORY_S) & (past.departure <= now))
        aggregator.drivers.add(recent)
        if len(past):
            report = log.info if len(recent) else log.warning
            report("drivers_history_read", sessions=len(past), recent_enough=len(recent))
        return aggregator


def load_inputs(config: Config, market: Market) -> Inputs:
    market, history = as_run(config, market), load_history(config, market)
    prices, past = load_prices(config, market), load_past_stays(config, market)
    return Inputs(config, market, history, prices, Packed(past), load_tariffs(config, market))


def as_run(config: Config, market: Market) -> Market:
    if config.shadow:  # its score is that of a fleet which was never told, and must not stop bids
        return replace(market, score=replace(market.score, disqualify_below=0.0))
    return market


def _options(config: Config, market: Market | None) -> ReadOptions:
    return config.read.assuming(market.timezone) if market else config.read


def load_history(config: Config, market: Market | None) -> SignalHistory:
    if config.signal.history:
        read = apart.read_frequency if market and market.frequency else apart.read_signal
        signal = warned(read(config.signal.history, _options(config, market)))
        return SignalHistory.of(signal, market)
    log.info("using built-in signal statistics", kind=config.signal.kind, setting="signal.history")
    generated = generate_for(market, config.signal.kind, BUILT_IN_HOURS, seed=0)
    return SignalHistory.of(generated, market, prior=True)


def load_prices(config: Config, market: Market | None) -> Prices:
    prices = Prices({}, built_in=config.prices.built_in or config.practice)
    if config.prices.files:
        return prices.updated(warned(read_price_files(config.prices.files, config, market)))
    return prices


def load_tariffs(config: Config, market: Market) -> Tariffs:
    def read(given: str | float) -> Tariff:
        return warned(read_tariff(str(given), market))

    default = Tariff.built_in(market.zone) if config.practice else None
    named = {name: read(given) for name, given in config.tariffs.items()}
    return Tariffs(default if config.tariff is None else read(config.tariff), named)


def read_price_files(names: Sequence[str], config: Config, market: Market | None) -> Read[Prices]:
    return apart.read_prices(names, _options(config, market), *_currency_and_area(market))


def price_folder(config: Config, market: Market | None) -> PriceFolder:
    folder = Path(config.prices.folder or "")
    return PriceFolder(folder, _options(config, market), *_currency_and_area(market))


def _currency_and_area(market: Market | None) -> tuple[str | None, str | None]:
    if market is None:
        return None, None
    return market.currency, market.frequency.area if market.frequency else None


def check_price_sources(config: Config, market: Market) -> None:
    """Raises `InputError` if the folder, the key or the market is wrong. It fetches nothing."""
    if config.prices.folder:
        price_folder(config, market)
    if config.dataminer.enabled:
        DataMiner(config.dataminer, mileage=market.mileage)
    if config.energinet.enabled:
        Energinet(config.energinet, market)


def load_past_stays(config: Config, market: Market | None) -> FinishedStays:
    if not config.drivers.history:
        return FinishedStays.none()
    read = apart.read_sessions(config.drivers.history, _options(config, market))
    past = FinishedStays.recorded(warned(read))
    # A charger of unknown rating is a usual one, or as fast as its session shows it to be.
    fitting_kw = np.maximum(past.need_kwh / past.stay_h, USUAL_CHARGER_KW)
    past.rate_kw = np.where(np.isnan(past.rate_kw), fitting_kw, past.rate_kw)
    return past


def warned(read: Read[T]) -> T:
    for warning in read.warnings:
        log.warning("file_warning", detail=warning)
    return read.data
