"""One dispatch decision, against two peers and against itself."""

import statistics
import time
from collections.abc import Iterator
from datetime import UTC, datetime
from types import SimpleNamespace

import numpy as np

from benchmarks.fleets import EVENING, connected
from benchmarks.row import Row, cpu_seconds, duration
from regfleet.models.arrays import HOUR_S
from regfleet.models.fleet.ratings import stored_kw
from regfleet.models.fleet.readings import Readings
from regfleet.models.market.generator import generate_signal
from regfleet.models.market.offer import Interval

TARGET_KW = 3.0  # for each device, which is above the sum of the minimums
_WARM_UP, _TICKS = 15, 60


def ours_s(count: int) -> float:
    """The mean whole tick over two minutes, and so with its share of the once-a-minute ranking.

    Four in five devices are stepped and slow, and all draw a little less than they are told, so
    that rounding, pacing and feedback all have work to do.
    """
    aggregator, energy_kwh = connected(count, stepped=True)
    aggregator.award([Interval(EVENING, EVENING + HOUR_S, TARGET_KW * count, count, count)])
    times = []
    for number, signal in enumerate(generate_signal("regd", 1, 1).value[: _WARM_UP + _TICKS]):
        now, began = EVENING + 2 * number, time.process_time()
        tick = aggregator.tick(now, signal)
        times.append(time.process_time() - began)
        power_kw = 0.97 * tick.setpoint_kw
        energy_kwh += stored_kw(power_kw, 0.92, 0.92) * 2 / HOUR_S
        columns = {"received": now, "power_kw": power_kw, "energy_kwh": energy_kwh}
        aggregator.observe(Readings.blank(count, slot=np.arange(count), **columns))
    if not abs(tick.measured_kw / tick.target_kw - 1) < 0.1:
        raise RuntimeError("the fleet did not follow, so its time means nothing")
    return statistics.fmean(times[_WARM_UP:])


def frequenz_s(count: int) -> float:
    """With stepless devices, which is its fastest case."""
    from frequenz.quantities import Power
    from frequenz.sdk.microgrid._power_distributing import _distribution_algorithm as peer

    rng, pairs = np.random.default_rng(0), []
    for number in range(count):
        watts = float(rng.choice([3300, 6600]))
        bounds = {
            "power_inclusion_lower_bound": -watts,
            "power_inclusion_upper_bound": watts,
            "power_exclusion_lower_bound": 0.0,
            "power_exclusion_upper_bound": 0.0,
        }
        state = {"soc": rng.uniform(25, 87), "soc_lower_bound": 10, "soc_upper_bound": 100}
        battery = SimpleNamespace(component_id=2 * number, capacity=24_000, **state, **bounds)
        active = {f"active_{name}": value for name, value in bounds.items()}
        inverter = SimpleNamespace(component_id=2 * number + 1, **active)
        pairs.append(peer.InvBatPair(peer.AggregatedBatteryData([battery]), [inverter]))
    algorithm, power = peer.BatteryDistributionAlgorithm(), Power.from_kilowatts(TARGET_KW * count)
    return cpu_seconds(lambda: algorithm.distribute_power(power, pairs))


def acnportal_s(count: int) -> float:
    from acnportal import acnsim, algorithms

    rng, stations = np.random.default_rng(0), [str(number) for number in range(count)]
    network = acnsim.sites.simple_acn(stations, aggregate_cap=TARGET_KW * count)
    algorithm = algorithms.SortedSchedulingAlgo(algorithms.least_laxity_first)
    acnsim.Simulator(
        network, algorithm, acnsim.EventQueue(), datetime.fromtimestamp(EVENING, UTC), period=5
    )
    for station in stations:
        energy_kwh = rng.uniform(6, 21)
        battery = acnsim.Battery(24, energy_kwh, 6.6)
        periods = int(12 * rng.normal(10.5, 1.3))
        network.plugin(acnsim.EV(0, periods, 21.6 - energy_kwh, station, station, battery))
    return cpu_seconds(algorithm.run)


def rows() -> Iterator[Row]:
    peers = (
        (10_000, "Frequenz `distribute_power`", frequenz_s, 300),
        (1000, "acnportal least laxity first", acnportal_s, 1000),
    )
    for count, name, peer_s, target in peers:
        # In turn, so that a slow spell of the machine falls on both.
        turns = [(ours_s(count), peer_s(count)) for _ in range(7)]
        ours, theirs = map(statistics.median, zip(*turns, strict=True))
        yield Row(
            f"Dispatch, {count:,} devices",
            duration(ours),
            f"{name}: {duration(theirs)}",
            f"{theirs / ours:,.0f} times faster",
            f"{target:,} times",
            theirs / ours >= target,
        )
    small, large = ours_s(100_000), ours_s(1_000_000)
    yield Row(
        "Dispatch, 1,000,000 devices",
        duration(large),
        f"Itself at 100,000: {duration(small)}",
        f"{large / small:.1f} times the time",
        "At most 12 times, and under 200 ms",
        large <= 12 * small and large < 0.2,
    )
