"""Small steps sent to one device, each way, and then silence until its watchdog acts."""

import asyncio
import math
import time

from regfleet.errors import InputError
from regfleet.gateways.adapter import DeviceError, Endpoint, Reading
from regfleet.gateways.probing.verdict import Finding, Held, Sample, Step
from regfleet.gateways.running.writer import Writer
from regfleet.gateways.settings import DeviceSettings

SAMPLE_S = 0.05
STEP_KW = 1.0
FULL_SHARE, EMPTY_SHARE = 0.9, 0.1  # beyond these a battery may refuse to go further
LONGEST_WAIT_S = 300.0  # for a write's turn, or for a watchdog


async def probe(
    endpoint: Endpoint, step_kw: float | None, hold_s: float, wait_s: float, settle_s: float
) -> Finding:
    """Hold each power for `hold_s`, and hand the device back."""
    settings, writer = endpoint.settings, Writer(endpoint)
    finding = Finding(settings.id)
    try:
        reading = await _first_reading(endpoint, wait_s)
        levels_kw = _levels(settings, reading, step_kw, finding)
        finding.judge_pace(endpoint.min_interval_s, endpoint.lapse_s)
        if endpoint.min_interval_s > LONGEST_WAIT_S:
            finding.notes.append("it was not stepped, since that would take too long")
            return finding
        held: list[Held] = []
        for power_kw in levels_kw:
            held.append(await _hold(endpoint, writer, power_kw, hold_s))
            if power_kw == 0:
                finding.judge_offset(held[-1], settings.rating_kw)
            if len(held) > 1:
                finding.judge_step(Step.between(*held[-2:]), settle_s)
        if finding.verdict != "unfit" and not math.isinf(endpoint.lapse_s):
            await _let_lapse(endpoint, writer, held[1], hold_s, settle_s, finding)
    except DeviceError as error:
        finding.unfit(str(error))
    finally:
        await writer.release()
    return finding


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
    settings: DeviceSettings, reading: Reading, step_kw: float | None, finding: Finding
) -> list[float]:
    """Its lowest power, a step from there, and then the other way as far as it can go."""
    share, two_way = reading.charge_share, settings.max_discharge_kw > 0
    if two_way and reading.discharge_limit_kw == 0:
        two_way = False
        finding.notes.append("it may not discharge at present, so that was not tried")
    elif two_way and (share > FULL_SHARE or share < EMPTY_SHARE):
        finding.notes.append(f"it is {share:.0%} full, which may be why it fails one way")
    full = reading.full_share < 1 and share >= reading.full_share
    if full:
        if not two_way:
            raise DeviceError("it is as full as its owner allows, and cannot discharge")
        finding.notes.append("it is as full as its owner allows, so charging was not tried")
        step_kw, two_way = -abs(step_kw or STEP_KW), False
    elif step_kw is None:
        step_kw = max(STEP_KW, 2 * settings.kw_per_amp) if settings.max_amps else STEP_KW
        step_kw *= -1 if two_way and share > FULL_SHARE else 1
    low_kw = settings.allowed_kw(settings.least_kw)
    stepped_kw = settings.allowed_kw(low_kw + step_kw)
    if stepped_kw == low_kw:
        raise InputError(f"device {settings.id!r} cannot step {step_kw:g} kW from {low_kw:g} kW")
    return [low_kw, stepped_kw, settings.allowed_kw(-step_kw) if two_way else 0.0]


async def _hold(endpoint: Endpoint, writer: Writer, power_kw: float, hold_s: float) -> Held:
    samples: list[Sample] = []
    start = time.monotonic()
    while writer.written_kw != power_kw:  # the delay counts from the write, not from our wish
        start = time.monotonic()
        writer.want(start, power_kw)
        await asyncio.sleep(SAMPLE_S)
        if writer.fault:
            raise DeviceError(f"at {power_kw:g} kW, {writer.fault}")
    while True:
        now, reading = time.monotonic(), endpoint.read()
        if fault := writer.fault or reading.fault:
            raise DeviceError(f"at {power_kw:g} kW, {fault}")
        samples.append(Sample(now - start, reading.power_kw))
        if now - start >= hold_s:
            return Held(power_kw, samples)
        writer.want(now, power_kw, reading.command_shown)
        await asyncio.sleep(SAMPLE_S)


async def _let_lapse(
    endpoint: Endpoint, writer: Writer, step: Held, hold_s: float, settle_s: float, finding: Finding
) -> None:
    """Go back to the step, and then say nothing, as a dead gateway would."""
    if endpoint.lapse_s > LONGEST_WAIT_S:
        finding.notes.append(f"its watchdog of {endpoint.lapse_s:g} s is too long to wait for")
        return
    held_kw = (await _hold(endpoint, writer, step.commanded_kw, hold_s)).measured_kw
    first, start = finding.steps[0].measured_kw, time.monotonic()
    while (silent_s := time.monotonic() - start) < endpoint.lapse_s + settle_s:
        if abs(endpoint.read().power_kw - held_kw) > abs(first[1] - first[0]) / 2:
            finding.lapsed_after_s = round(silent_s, 1)
            return
        await asyncio.sleep(SAMPLE_S)
    finding.unfit(
        f"its watchdog of {endpoint.lapse_s:g} s had not acted after {silent_s:.0f} s, so its last"
        " command would stay if the gateway died"
    )
