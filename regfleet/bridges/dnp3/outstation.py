"""The points as one master sees them: what py1815 asks for when that master reads or operates."""

from collections.abc import Collection, Sequence
from math import trunc

from py1815.application import ObjectHeader, object_header
from py1815.control import (
    GROUP_ANALOG_OUTPUT_STATUS,
    AnalogOutput,
    CommandStatus,
    encode_analog_output_status,
)
from py1815.objects import (
    GROUP_ANALOG_INPUT,
    AnalogPoint,
    AnalogQuality,
    AnalogVariation,
    analog_range,
)
from py1815.session import Control, ParameterError, UnknownObject

from regfleet.bridges.dnp3.relay import Relay, Report
from regfleet.bridges.dnp3.settings import BridgeSettings, Inputs

# The variation that answers each one asked for: 16 bits by default, and always with the flags,
# without which a saturated or stale value would pass for a good one.
_INPUT_VARIATIONS = {0: 2, 1: 1, 2: 2, 3: 1, 4: 2, 5: 5}
_OUTPUT_VARIATIONS = {0: 2, 1: 1, 2: 2, 3: 3, 4: 4}
_INT16 = range(-(2**15), 2**15)


class Outstation:
    def __init__(self, settings: BridgeSettings, relay: Relay, link: int) -> None:
        self._inputs, self._relay, self._link = settings.inputs, relay, link
        self._outputs = {p.index: (name, p.scale) for name, p in settings.outputs.mapped().items()}
        self._written = dict.fromkeys(self._outputs, AnalogPoint(0, AnalogQuality.RESTART))

    def read(self, headers: Sequence[ObjectHeader]) -> bytes:
        return b"".join(map(self._read, headers))

    def select(self, controls: Sequence[Control]) -> list[CommandStatus]:
        return [self._write(control, carry_out=False) for control in controls]

    def operate(self, controls: Sequence[Control]) -> list[CommandStatus]:
        return [self._write(control, carry_out=True) for control in controls]

    def _write(self, control: Control, *, carry_out: bool) -> CommandStatus:
        if not isinstance(control.command, AnalogOutput) or control.index not in self._outputs:
            return CommandStatus.NOT_SUPPORTED
        name, scale = self._outputs[control.index]
        mw = round(control.command.value * scale, 9)
        if not self._relay.accepts(name, mw):
            return CommandStatus.OUT_OF_RANGE
        if carry_out:
            self._written[control.index] = AnalogPoint(control.command.value)
            self._relay.write(self._link, name, mw)
        return CommandStatus.SUCCESS

    def _read(self, header: ObjectHeader) -> bytes:
        if header.event_class == 0:
            return self._read_inputs(None, 2) + self._read_outputs(None, 2)
        if header.is_class_request:
            return b""  # there are no events
        if header.group == GROUP_ANALOG_INPUT and header.variation in _INPUT_VARIATIONS:
            return self._read_inputs(header, _INPUT_VARIATIONS[header.variation])
        if header.group == GROUP_ANALOG_OUTPUT_STATUS and header.variation in _OUTPUT_VARIATIONS:
            return self._read_outputs(header, _OUTPUT_VARIATIONS[header.variation])
        raise UnknownObject(f"group {header.group}, variation {header.variation}")

    def _read_inputs(self, header: ObjectHeader | None, variation: int) -> bytes:
        report = self._relay.report()
        points = {
            index: AnalogPoint(count, _quality(name, report))
            for name, (index, count) in _counts(self._inputs, report).items()
        }
        return b"".join(
            analog_range(i, [points[i]], variation=AnalogVariation(variation))
            for i in _asked(header, points)
        )

    def _read_outputs(self, header: ObjectHeader | None, variation: int) -> bytes:
        return b"".join(
            object_header(GROUP_ANALOG_OUTPUT_STATUS, variation, start=i, stop=i)
            + encode_analog_output_status(point.value, variation, flags=point.flags)
            for i in _asked(header, self._written)
            for point in [self._written[i]]
        )


def saturated(inputs: Inputs, report: Report) -> list[str]:
    """The inputs that do not fit 16 bits."""
    return [name for name, (_, count) in _counts(inputs, report).items() if count not in _INT16]


def _quality(name: str, report: Report) -> int:
    if not report.live:
        return AnalogQuality.COMM_LOST
    if report.partial and name in ("regulation_mw", "power_mw"):
        return AnalogQuality.ONLINE | AnalogQuality.REFERENCE_ERR
    return AnalogQuality.ONLINE


def _counts(inputs: Inputs, report: Report) -> dict[str, tuple[int, int]]:
    """Each input's index and number. The capability is a promise, so it is never rounded up."""
    counts = {}
    for name, point in inputs.mapped().items():
        exact = round(min(max(getattr(report, name) / point.scale, -1e15), 1e15), 6)
        counts[name] = point.index, trunc(exact) if name.startswith("capability") else round(exact)
    return counts


def _asked(header: ObjectHeader | None, mapped: Collection[int]) -> list[int]:
    """A range may span indexes that are not mapped, as long as it holds one that is."""
    if header is None:
        return sorted(mapped)
    wanted: Collection[int] = mapped
    if header.indices is not None:
        wanted = header.indices
    elif header.start is not None and header.stop is not None:
        wanted = range(header.start, header.stop + 1)
    elif header.count is not None:
        wanted = range(header.count)
    if not (found := sorted(index for index in mapped if index in wanted)):
        raise ParameterError(f"group {header.group} has no such point")
    return found
