"""The simulated gateway."""

from regfleet.gateways.sim.fleet import SimFleet
from regfleet.gateways.sim.gateway import SimGateway
from regfleet.gateways.sim.sessions import pattern_days
from regfleet.models.fleet.devices import DeviceDefaults
from regfleet.models.fleet.sessions import Pattern
from regfleet.models.market.rules import Market
from regfleet.protocol import DeviceList, Topics, decode
from tests.faults.site import Wire
from tests.support.bench import NOON


def test_every_vehicle_and_battery_has_someone_of_its_own_to_pay():
    night, wire = NOON + 12 * 3600, Wire()
    days = pattern_days(Pattern(vehicles=10), night, Market().zone, 0)
    fleet = SimFleet(days, DeviceDefaults(), night, batteries=2)
    SimGateway(fleet, wire, Topics(), "sim", lambda: night).advance()
    (listing,) = (m for m in wire.drain() if m.topic.endswith("/devices"))
    drivers = [device.driver for device in decode(listing.payload, DeviceList).devices]
    assert drivers[:2] == ["owner-0", "owner-1"]
    assert len(set(drivers) - {None}) == len(drivers) > 2
    assert all(isinstance(driver, int) for driver in drivers[2:])
