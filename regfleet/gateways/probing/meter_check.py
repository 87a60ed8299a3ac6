"""Whether a site's meter moves with the device that is being stepped."""

import asyncio
import math
import time
from statistics import median

from regfleet.gateways.adapter import Endpoint
from regfleet.gateways.meter import Meter
from regfleet.gateways.probing.probe import SAMPLE_S
from regfleet.gateways.probing.verdict import Finding, Metered

SCALES = (0.5, 2.0)  # wide, since other load comes and goes
_LEAST_STEP_KW = 0.3
_NEAR_SHARE = 0.2  # of the device's range, within which it is at its lowest or highest


class MeterCheck:
    def __init__(self, site: str, meter: Meter, endpoint: Endpoint) -> None:
        self._site, self._meter, self._endpoint = site, meter, endpoint
        self._pairs_kw: list[tuple[float, float]] = []  # the device's power, and the meter's

    async def first_reading(self, wait_s: float) -> None:
        deadline = time.monotonic() + wait_s
        while self._meter.read().fault and time.monotonic() < deadline:  # noqa: ASYNC110
            await asyncio.sleep(SAMPLE_S)

    async def watch(self) -> None:
        while True:
            pair_kw = self._endpoint.read().power_kw, self._meter.read().power_kw
            if not math.isnan(sum(pair_kw)):
                self._pairs_kw.append(pair_kw)
            await asyncio.sleep(SAMPLE_S)

    def judge(self, finding: Finding) -> None:
        reading, moved = self._meter.read(), self._moved()
        if reading.fault:
            finding.meter = Metered(self._site)
            finding.unfit(f"its site's meter is unknown: {reading.fault}")
            return
        finding.meter = Metered(self._site, reading.power_kw, reading.amps, moved)
        if moved is None:
            finding.notes.append("the device did not move, so the meter's sign was not tried")
        elif moved <= -SCALES[0]:
            finding.unfit("its site's meter moved against the device: change the meter's invert")
        elif not SCALES[0] <= moved <= SCALES[1]:
            finding.unfit(
                f"its site's meter moved {moved:.3g} times as far as the device: check the scale,"
                " that the device is behind it and that other load is steady; try a longer --hold"
            )

    def _moved(self) -> float | None:
        """The meter's step over the device's, from the device's lowest power to its highest."""
        own_kw = [own for own, _ in self._pairs_kw]
        low_kw, high_kw = min(own_kw, default=0.0), max(own_kw, default=0.0)
        if (step_kw := high_kw - low_kw) < _LEAST_STEP_KW:
            return None

        def metered_kw(at_kw: float) -> float:
            near_kw = _NEAR_SHARE * step_kw
            return median(kw for own, kw in self._pairs_kw if abs(own - at_kw) <= near_kw)

        return round((metered_kw(high_kw) - metered_kw(low_kw)) / step_kw, 4)
