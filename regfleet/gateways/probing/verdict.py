"""What a device's answers to a few steps say about it."""

import math
from statistics import median
from typing import Literal, NamedTuple

import msgspec

SCALES = (0.8, 1.2)
REGULATING_INTERVAL_S = 10.0  # between commands; a slower device misses most of a 2-second signal
_OFFSET_KW, _OFFSET_SHARE = 0.15, 0.03  # of its rating

Verdict = Literal["fit to regulate", "fit only for schedules", "unfit"]


class Sample(NamedTuple):
    after_s: float  # since the command
    power_kw: float


class Held(NamedTuple):
    commanded_kw: float
    samples: list[Sample]

    @property
    def settled_kw(self) -> list[float]:
        return [sample.power_kw for sample in self.samples[len(self.samples) * 2 // 3 :]]

    @property
    def measured_kw(self) -> float:
        return round(median(self.settled_kw), 6)


class Step(msgspec.Struct, frozen=True):
    commanded_kw: tuple[float, float]  # before and after
    measured_kw: tuple[float, float]
    sign: Literal["right", "reversed", "unknown"] = "unknown"
    scale: float | None = None  # the size of the measured step over that of the commanded one
    delay_s: float | None = None  # until nine tenths of the measured step

    @classmethod
    def between(cls, before: Held, after: Held) -> "Step":
        commanded_kw = before.commanded_kw, after.commanded_kw
        measured_kw = before.measured_kw, after.measured_kw
        moved_kw = measured_kw[1] - measured_kw[0]
        if abs(moved_kw) <= max(max(h.settled_kw) - min(h.settled_kw) for h in (before, after)):
            return cls(commanded_kw, measured_kw)
        ratio = moved_kw / (commanded_kw[1] - commanded_kw[0])
        there = (
            s.after_s for s in after.samples if (s.power_kw - measured_kw[0]) / moved_kw >= 0.9
        )
        sign: Literal["right", "reversed"] = "right" if ratio > 0 else "reversed"
        return cls(commanded_kw, measured_kw, sign, round(abs(ratio), 6), round(next(there), 2))


class Metered(msgspec.Struct, frozen=True):
    """What the meter of the device's site read at the end."""

    site: str
    power_kw: float | None = None
    amps: tuple[float, ...] = ()
    scale: float | None = None  # its step over the device's, negative if it is reversed


class Finding(msgspec.Struct):
    """Filled in as the check goes on, so that one that is cut short still shows what it saw."""

    device: str
    problems: list[str] = []
    notes: list[str] = []  # limits that leave it fit
    steps: list[Step] = []
    offset_kw: float | None = None  # what it shows when told to draw nothing
    lapsed_after_s: float | None = None
    meter: Metered | None = None
    verdict: Verdict = "fit to regulate"

    def unfit(self, problem: str) -> None:
        self.verdict = "unfit"
        if problem not in self.problems:
            self.problems.append(problem)

    def slow(self, problem: str) -> None:
        self.verdict = "unfit" if self.verdict == "unfit" else "fit only for schedules"
        if problem not in self.problems:
            self.problems.append(problem)

    def judge_step(self, step: Step, settle_s: float) -> None:
        self.steps.append(step)
        if step.scale is None or step.delay_s is None:
            levels = "from {:g} to {:g} kW".format(*step.commanded_kw)
            self.unfit(
                f"{levels} the power did not move by more than its noise, or had not settled:"
                " try a longer --hold"
            )
            return
        if step.sign == "reversed":
            self.unfit("the power moved the wrong way: the reading or the command is reversed")
        if not SCALES[0] <= step.scale <= SCALES[1]:
            self.unfit(
                f"the power moved {step.scale:.3g} times the step: check units and phases,"
                " and whether it can go this way"
            )
        if step.delay_s > settle_s:
            self.slow(f"it took over {settle_s:g} s: raise the daemon's control.settle_s")

    def judge_offset(self, at_zero: Held, rating_kw: float) -> None:
        self.offset_kw = at_zero.measured_kw
        if abs(self.offset_kw) > max(_OFFSET_KW, _OFFSET_SHARE * rating_kw):
            self.unfit(
                f"told to draw nothing, it shows {self.offset_kw:.2f} kW: the reading may be the"
                " site's, or include solar power or other loads"
            )

    def judge_pace(self, min_interval_s: float, lapse_s: float) -> None:
        if min_interval_s > REGULATING_INTERVAL_S:
            self.slow(f"it takes a command only every {min_interval_s:g} s")
        if math.isinf(lapse_s):
            self.notes.append("it has no watchdog, so its last command stays if the gateway dies")
