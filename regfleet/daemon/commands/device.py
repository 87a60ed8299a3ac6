"""What `device` changes, and what it says of it."""

from msgspec.structs import replace

from regfleet.commands import DeviceCommand
from regfleet.controllers.aggregator import Aggregator
from regfleet.controllers.dispatch.fleet import STATES
from regfleet.daemon.following.device_table import DeviceTable
from regfleet.daemon.following.overrides import Override
from regfleet.daemon.monitoring.problems import when
from regfleet.errors import InputError
from regfleet.models.arrays import DAY_S, HOUR_S

LATEST_DEPARTURE_S = 30 * DAY_S
KEPT_S = 7 * DAY_S  # after the command, or its departure

_OUT_OF_REACH = {
    "waiting": "It has not reported yet, so this holds once it does.",
    "silent": "It does not report, so this holds once it does again.",
    "benched": "It is set aside at its safe power, so this holds once it is taken back.",
    "full": "It has stopped drawing by itself, and seems to be full.",
}


def override(
    aggregator: Aggregator,
    table: DeviceTable,
    command: DeviceCommand,
    earlier: Override | None,
    now: float,
) -> tuple[Override | None, str]:
    """What it leaves out stays as the `earlier` one had it. Raises `InputError`."""
    label, fleet, zone = command.device, aggregator.fleet, aggregator.market.zone
    if not (stay := table.stay_of(label)):
        gateway = label.partition("/")[0]
        known = "/" in label and gateway in table.gateways
        hint = "Its gateway lists no such id." if known else "Give it as GATEWAY/ID."
        raise InputError(f"No device {label!r} is connected. {hint}")
    row, arrival = stay
    if earlier and earlier.arrival != arrival:
        earlier = None
    if command.clear:
        return None, f"{label} follows its gateway's list" + (" again." if earlier else " already.")
    if not fleet.slots.vehicle[row]:
        raise InputError(f"{label} is not listed as a vehicle, so it has no stay to override.")
    if command.departure is not None and not now < command.departure <= now + LATEST_DEPARTURE_S:
        fault = "is past" if command.departure <= now else "is over 30 days away"
        raise InputError(f"The departure {fault}. Nothing was changed.")
    capacity_kwh = fleet.listed.capacity_kwh[row]
    if (command.need_kwh or 0) * fleet.slots.charge_efficiency[row] > capacity_kwh:
        raise InputError(f"{command.need_kwh:,g} kWh are more than its {capacity_kwh:,g} kWh hold.")

    new = earlier or Override(arrival, now)
    new = replace(
        new,
        expires=max(new.expires, (command.departure or now) + KEPT_S),
        charge_now=command.charge_now or new.charge_now,
        departure=new.departure if command.departure is None else command.departure,
        need_kwh=new.need_kwh if command.need_kwh is None else command.need_kwh,
    )
    terms = [
        "charges now" * new.charge_now,
        f"leaves {when(new.departure, zone)} ({zone} time)" if new.departure else "",
        "" if new.need_kwh is None else f"needs {new.need_kwh:,g} kWh in this stay",
    ]
    caveat = _OUT_OF_REACH.get(STATES[fleet.classes(now)[row]]) or _limit(aggregator, row, new, now)
    return new, f"{label} {', '.join(filter(None, terms))}. {caveat}".rstrip()


def _limit(aggregator: Aggregator, row: int, new: Override, now: float) -> str:
    """Why the driver will not get what was asked for."""
    d = aggregator.fleet.slots.row(row)
    efficiency, target_kwh = d.charge_efficiency, d.target_kwh
    if new.need_kwh is not None:
        target_kwh = d.arrival_kwh + efficiency * new.need_kwh
    elif d.open_ended and (target_kwh <= d.energy_kwh or not new.departure):  # it may want more
        return ""
    wanted_kwh = (target_kwh - d.energy_kwh) / efficiency
    if wanted_kwh <= 0:
        return "It already has what it needs."
    left_h = max((new.departure or d.departure) - now, 0) / HOUR_S
    short_kwh = wanted_kwh - d.charge_kw * min(left_h, 1e6)
    return f"Even at full power it leaves {short_kwh:,.1f} kWh short." * bool(short_kwh >= 0.05)
