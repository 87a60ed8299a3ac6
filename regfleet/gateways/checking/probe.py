"""A small step sent to one device, to learn its sign, scale and delay before it joins a fleet."""

import asyncio
import math
import time
from statistics import median
from typing import Literal, NamedTuple

import msgspec

from regfleet.errors import InputError
from regfleet.gateways.driver import DeviceError, Endpoint, Reading
from regfleet.gateways.settings import DeviceSettings
from regfleet.gateways.writer import Writer

SAMPLE_S = 0.05
STEP_KW = 1.0
FULL_SHARE = 0.9  # above this a battery may refuse to charge, so it is stepped down
SCALES = (0.8, 1.2)


class Sample(NamedTuple):
    after_s: float  # since the command
    power_kw: float


class Finding(msgspec.Struct, frozen=True):
    device: str
    problems: list[str]
    commanded_kw: tuple[float, float] | None = None  # before and after the step
    measured_kw: tuple[float, float] | None = None
    sign: Literal["right", "reversed", "unknown"] = "unknown"
    scale: float | None = None  # the size of the measured step over that of the commanded one
    delay_s: float | None = None  # until nine tenths of the measured step


async def probe(
    endpoint: Endpoint, step_kw: float | None, hold_s: float, wait_s: float, settle_s: float
) -> Finding:
    """Hold a low power and then the step, each for `hold_s`, and hand the device back."""
    writer = Writer(endpoint)
    try:
        commanded_kw = _levels(endpoint.settings, await _first_reading(endpoint, wait_s), step_kw)
        before = await _hold(endpoint, writer, commanded_kw[0], hold_s)
        after = await _hold(endpoint, writer, commanded_kw[1], hold_s)
    except DeviceError as error:
        return Finding(endpoint.settings.id, [str(error)])
    finally:
        await writer.release()
    return judge(endpoint.settings.id, commanded_kw, before, after, settle_s)


def judge(
    device: str,
    commanded_kw: tuple[float, float],
    before: list[Sample],
    after: list[Sample],
    settle_s: float,
) -> Finding:
    ends = [[s.power_kw for s in held[len(held) * 2 // 3 :]] for held in (before, after)]
    measured_kw = round(median(ends[0]), 6), round(median(ends[1]), 6)
    moved_kw = measured_kw[1] - measured_kw[0]
    if abs(moved_kw) <= max(max(end) - min(end) for end in ends):
        problem = "the power did not move by more than its noise, or had not settled"
        return Finding(device, [problem], commanded_kw, measured_kw)
    ratio = moved_kw / (commanded_kw[1] - commanded_kw[0])
    delay_s = next(s.after_s for s in after if (s.power_kw - measured_kw[0]) / moved_kw >= 0.9)
    scale, problems = round(abs(ratio), 6), []
    if ratio < 0:
        problems.append("the power moved the wrong way: the reading or the command is reversed")
    if not SCALES[0] <= scale <= SCALES[1]:
        problems.append(f"the power moved {scale:.3g} times the step: check units and phases")
    if delay_s > settle_s:
        problems.append(f"it took over {settle_s:g} s: raise the daemon's control.settle_s")
    sign: Literal["right", "reversed"] = "right" if ratio > 0 else "reversed"
    return Finding(device, problems, commanded_kw, measured_kw, sign, scale, round(delay_s, 2))


async def _first_reading(endpoint: Endpoint, wait_s: float) -> Reading:
    deadline = time.monotonic() + wait_s
    while True:
        reading = endpoint.read()
        empty = endpoint.vehicle and not reading.plugged
        if not empty and not math.isnan(reading.power_kw):
            return reading
        if time.monotonic() > deadline:
            raise DeviceError(reading.fault or "no vehicle is plugged in")
        await asyncio.sleep(SAMPLE_S)


def _levels(
    settings: DeviceSettings, reading: Reading, step_kw: float | None
) -> tuple[float, float]:
    if step_kw is None:
        step_kw = max(STEP_KW, 2 * settings.kw_per_amp) if settings.max_amps else STEP_KW
        if settings.max_discharge_kw and reading.charge_share > FULL_SHARE:
            step_kw = -step_kw
    low_kw = settings.allowed_kw(settings.least_kw)
    stepped_kw = settings.allowed_kw(low_kw + step_kw)
    if stepped_kw == low_kw:
        raise InputError(f"device {settings.id!r} cannot step {step_kw:g} kW from {low_kw:g} kW")
    return low_kw, stepped_kw


async def _hold(endpoint: Endpoint, writer: Writer, power_kw: float, hold_s: float) -> list[Sample]:
    samples: list[Sample] = []
    start = time.monotonic()
    while writer.written_kw != power_kw:  # the delay counts from the write, not from our wish
        start = time.monotonic()
        writer.want(start, power_kw)
        await asyncio.sleep(SAMPLE_S)
    while True:
        now, reading = time.monotonic(), endpoint.read()
        if fault := writer.fault or reading.fault:
            raise DeviceError(fault)
        samples.append(Sample(now - start, reading.power_kw))
        if now - start >= hold_s:
            return samples
        writer.want(now, power_kw)
        await asyncio.sleep(SAMPLE_S)
