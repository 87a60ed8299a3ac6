"""Plays each product's prequalification tests to a fleet, as readings of the frequency."""

from dataclasses import dataclass
from math import inf, nan
from pathlib import Path

import msgspec
import numpy as np
import polars as pl
import structlog

from regfleet.controllers.dispatch.fleet import Fleet
from regfleet.daemon.accounting.log_files import LogFolder, service_of
from regfleet.daemon.accounting.running_log import log_row
from regfleet.daemon.host.config import Config
from regfleet.daemon.qualification import procedures
from regfleet.daemon.qualification.procedures import SAMPLE_S, Check, Procedure, Trace
from regfleet.daemon.qualification.rig import Rig, live_rig
from regfleet.daemon.qualification.terms import Conditions, assignment
from regfleet.daemon.store.interface import LogMinute
from regfleet.errors import InputError
from regfleet.models.arrays import Floats
from regfleet.models.market.products import Product
from regfleet.protocol import MessageError, SignalMessage

_LATEST_S = 2.0  # by which a sample may be late, before the test means nothing

log = structlog.get_logger()


@dataclass(frozen=True, eq=False, kw_only=True)
class ReserveTerms(Conditions):
    products: list[Product]
    folder: Path
    meter_lag_s: float = procedures.METER_LAG_S


class TestVerdict(msgspec.Struct, frozen=True):
    name: str
    static: bool
    passed: bool
    checks: list[Check]
    log: str


class ProductVerdict(msgspec.Struct, frozen=True):
    product: str
    passed: bool
    static: bool
    delay_s: float | None  # None if the fleet hardly answered
    capacity_kw: float
    baseline_kw: float
    devices: int
    simulated: bool
    tests: list[TestVerdict]


async def run_prequalification(config: Config, terms: ReserveTerms) -> list[ProductVerdict]:
    async with live_rig(config, terms, sum(map(longest_s, terms.products))) as rig:
        return [await Trial(rig, product, terms).run() for product in terms.products]


def longest_s(product: Product) -> float:
    """Dynamic FCR-D that fails is tested again as static."""
    assert product.reserve
    normal = product.direction == "both"
    tests = (
        test
        for static in {False, product.reserve.static(None)}
        for test in procedures.required(product.reserve, normal=normal, static=static, levels=1)
    )
    return SAMPLE_S * (
        len(procedures.probe(product.reserve)) + sum(len(t.deviation_hz) for t in tests)
    )


def delay_to_set_s(verdicts: list[ProductVerdict], products: list[Product]) -> float | None:
    """The longest among those that passed, and so long that what passed as static stays so."""
    delays_s = []
    for verdict, product in zip(verdicts, products, strict=True):
        assert product.reserve
        if verdict.passed and verdict.delay_s is not None:
            static_s = (product.reserve.dynamic_s or 0.0) + SAMPLE_S
            delays_s.append(round(max(verdict.delay_s, verdict.static * static_s), 1))
    return max(delays_s, default=None)


class Trial:
    """Of one product, at one capacity and one baseline."""

    def __init__(self, rig: Rig, product: Product, terms: ReserveTerms) -> None:
        daemon, aggregator = rig.daemon, rig.daemon.aggregator
        assert product.reserve
        assert aggregator.market.frequency
        self._rig, self._product, self._reserve, self._terms = rig, product, product.reserve, terms
        self._nominal_hz = aggregator.market.frequency.nominal_hz
        self._sign, self._normal = 1 if product.ways[0] else -1, product.direction == "both"
        self._simulated = bool(daemon.device_table.simulated) or terms.speed > 1
        self._folder = LogFolder.of(
            terms.folder, daemon.config, aggregator.market, simulated=self._simulated
        )
        daemon.device_table.sync(now := daemon.clock())
        self._award = assignment(aggregator, terms, now, longest_s(product), product)
        self._kw, following = self._award.kw_of(product), aggregator.fleet.following(now)
        slots, self._devices = aggregator.fleet.slots, int(following.sum())
        step_kw = np.maximum(slots.step_kw, slots.min_charge_kw).max(where=following, initial=0)
        self._levels = self._kw / step_kw if step_kw else inf

    async def run(self) -> ProductVerdict:
        aggregator, reserve, name = self._rig.daemon.aggregator, self._reserve, self._product.name
        aggregator.award([self._award])
        aggregator.assume_delay(0.0)
        log.info("test_started", product=name, devices=self._devices, capacity_kw=self._kw)
        delay_s = procedures.delay_s(reserve, (await self._play(procedures.probe(reserve)))[0])
        static = reserve.static(delay_s)
        tests = await self._run_all(static=static)
        if not (static or all(test.passed for test in tests)) and reserve.static(None):
            static, tests = True, tests + await self._run_all(static=True)
        passed = all(test.passed for test in tests if test.static == static)
        sizes = self._kw, self._award.baseline_kw, self._devices
        return ProductVerdict(name, passed, static, delay_s, *sizes, self._simulated, tests)

    async def _run_all(self, *, static: bool) -> list[TestVerdict]:
        self._rig.daemon.aggregator.assume_delay(None if static else 0.0)
        tests = procedures.required(
            self._reserve, normal=self._normal, static=static, levels=self._levels,
            meter_lag_s=self._terms.meter_lag_s,
        )  # fmt: skip
        return [await self._run(test, static=static) for test in tests]

    async def _run(self, test: Procedure, *, static: bool) -> TestVerdict:
        trace, rows = await self._play(test.deviation_hz)
        checks, every = list(test.judge(trace)), 2 if self._normal else 1
        rows, (applied_hz, target_kw, stored) = rows[::every, :-3], rows[::every, -3:].T
        mode = "Normal" if self._normal else "Static" if static else "Dynamic"
        more: dict[str, Floats | pl.Expr] = {
            "ApplFreqSig": applied_hz,
            f"ContMode_{service_of(self._product)}": pl.lit(mode),
            "ContSetP": np.round(target_kw / -1000, 4) + 0.0,
            "SOC": 100 * stored,
        }
        path = self._folder.write(self._product, test.name, rows, every * SAMPLE_S, more)
        passed = all(check.passed for check in checks)
        log.info("test_ended", product=self._product.name, test=test.name, passed=passed)
        return TestVerdict(test.name, static, passed, checks, str(path))

    async def _play(self, deviation_hz: Floats) -> tuple[Trace, Floats]:
        """With the log's rows, followed by the applied frequency, the target and the charge."""
        rig, daemon, start = self._rig, self._rig.daemon, await self._rig.reach(0.0)
        applied_hz = np.round(self._nominal_hz - self._sign * deviation_hz, 4)
        samples, ticks, last, stored = [], [], None, nan
        for step, hz in enumerate(applied_hz.tolist(), 1):
            if (now := await rig.reach(step * SAMPLE_S)) > start + step * SAMPLE_S + _LATEST_S:
                raise InputError(f"this machine fell {_LATEST_S:g} s behind, so the test is void")
            try:
                daemon.control_loop.follow(now, SignalMessage(now, hz=hz))
            except MessageError as error:
                raise InputError(f"a reading was refused, so the test is void: {error}") from None
            if not daemon.control_loop.recent:  # it lets its first signal pass
                daemon.control_loop.tick(now, None)
            if step % 100 == 1:
                stored = _stored_share(daemon.aggregator.fleet, now)
            if (tick := daemon.accounts.running_log.tick) and tick is not last:
                ticks.append([*log_row(now, nan, nan, last := tick), tick.target_kw, stored])
            samples.append((now, rig.power_kw(now), len(ticks) - 1))
        ts, power_kw, places = np.array(samples).T
        if np.isnan(power_kw).any():
            raise InputError("every device fell silent, so the test is void")
        rows = np.array(ticks)[places.astype(int)]
        rows[:, 0], rows[:, 2] = ts, power_kw
        names = tuple(product.name for product in daemon.aggregator.market.products)
        table = LogMinute(start, names, rows).of(self._product.name)
        delivered = self._sign * (table[:, 3] - power_kw) / self._kw
        return Trace(delivered), np.column_stack([table, applied_hz, rows[:, -2:]])


def _stored_share(fleet: Fleet, now: float) -> float:
    """Of the stationary batteries that tell it."""
    capacity_kwh = fleet.listed.capacity_kwh
    known = fleet.heard(now) & ~fleet.slots.vehicle & np.isfinite(capacity_kwh)
    return (
        float(fleet.slots.energy_kwh[known].sum() / capacity_kwh[known].sum())
        if known.any()
        else nan
    )
