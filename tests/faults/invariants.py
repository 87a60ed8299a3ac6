"""What must hold throughout a fault simulation, judged from outside the daemon where it can be."""

import itertools
import json
import math
from collections import Counter, deque

import numpy as np

from regfleet.controllers.dispatch.weak import command_kw
from regfleet.daemon.monitoring.problems import faults
from regfleet.models.market.offer import Interval
from tests.faults.books import Books
from tests.faults.lies import IN_THE_LIST
from tests.faults.market import MARKET
from tests.faults.plan import DEATHS

DEPTH_KWH = 0.1  # that a device may sink under its floor, on a setpoint held until it expires
STUCK_DEPTH_SHARE = 0.02  # of its capacity, on top, while its state of charge is stuck
SHORT_KWH = 0.05
SETPOINT_TTL_S = 30.0
UNCOMMANDED = ("waiting", "silent", "benched")
# The daemon can do nothing for a device that does not obey, and little while blind to one.
_PAST_FLOORS = {"deaf", *DEATHS}
_PAST_NEEDS = {"weak_car", "overdraw", "deaf", *DEATHS}


class Invariants:
    def __init__(self, simulation):
        self.world, self.books = simulation, Books(simulation)
        self.signals = deque(maxlen=8)
        self._bodies = {}  # of the offers, as first published
        self._decided = {}  # by epoch and seq: each device's setpoint
        self._alerts = 0
        self._response = None  # the newest
        self._restarted = {}
        self._overdone = 0  # ticks in a row with a discharge that nothing live called for

    # The daemon's life

    def killed(self):
        for stage in ("day-ahead", "hour-ahead"):
            registry = self.world.daemon.metrics.registry
            self._alerts += registry.get_sample_value(
                "regfleet_missed_gates_total", {"stage": stage}
            )
        self.books.killed()

    def restarted(self, gateway):
        self._restarted[gateway.name] = self.world.now

    # Every tick

    def ticks(self):
        world = self.world
        newest = reversed(world.daemon.control_loop.recent)
        for response in [*itertools.takewhile(lambda r: r is not self._response, newest)][::-1]:
            self._response = response
            self.books.ticked(response)
            terms = response.baseline_kw, response.up_kw, response.down_kw
            allowed_kw = [Interval(0, 0, *terms).target_kw(s) for s in (0.0, *self.signals)]
            assert response.target_kw in allowed_kw, "followed a signal that was stale or false"
            if world.broker.wire.connected and (award := world.market.awarded(response.ts)):
                awarded = award.baseline_kw, award.up_kw, award.down_kw
                assert terms == awarded, "an award was lost, or a cancelled one revived"

    def published(self, message):
        world = self.world
        if "/offer/" in message.topic:
            self._offered(message)
        elif message.topic.endswith("setpoints"):
            body, fleet = json.loads(message.payload), world.daemon.aggregator.fleet
            if (body["epoch"], body["seq"]) in self._decided:
                return
            slots = map(fleet.slots.row, range(len(fleet.slots)))
            setpoint_kw = np.array([command_kw(d, d.setpoint_kw) for d in slots])
            assert not (setpoint_kw > fleet.listed.max_charge_kw + 1e-6).any(), "over a rating"
            assert not (setpoint_kw < -fleet.listed.max_discharge_kw - 1e-6).any(), "over a rating"
            heard = np.isfinite(fleet.slots.heard_at)
            decided = zip(world.daemon.device_table.labels[heard], setpoint_kw[heard], strict=True)
            self._decided[body["epoch"], body["seq"]] = dict(decided), world.now

    def _offered(self, message):
        world, body = self.world, json.loads(message.payload)
        assert body == self._bodies.setdefault(body["id"], body), "a second, different bid"
        assert body["id"] in {s.offer.id for s in world.store.offers(0)}, "sent but not stored"
        in_time = world.market.take_offer(world.now, body)
        assert in_time or body["id"] in self._unsure(), "sent after its gate"
        kept = world.broker.retained.get("regfleet/offer/day-ahead", b"")
        if any(id_.startswith("day-ahead") for id_ in world.market.offers):
            assert b"provisional" not in kept, "a provisional offer retained over a real one"

    def applied(self, gateway, message):
        body, now = json.loads(message.payload), self.world.now
        decided, at = self._decided[body["epoch"], body["seq"]]
        # Nothing can mend a gateway's restart before the daemon has heard of it.
        if at > self._restarted.get(gateway.name, 0) + 8 or len(body["ids"]) == len(gateway.labels):
            for label, held_kw in zip(gateway.labels, gateway.link.setpoint_kw(now), strict=True):
                wanted_kw = decided.get(label, held_kw)
                released = math.isnan(held_kw) and math.isnan(wanted_kw)
                same = released or abs(held_kw - wanted_kw) < 1e-6
                assert same, f"{label} holds {held_kw} kW and not {wanted_kw}"
        self.world.counts["partial_messages"] += len(body["ids"]) < len(gateway.labels)

    def devices(self, gateway):
        now = self.world.now
        for unit in gateway.present:
            stuck = "stuck_energy" in unit.suffered
            depth_kwh = DEPTH_KWH + stuck * STUCK_DEPTH_SHARE * unit.capacity_kwh
            if not unit.suffered & _PAST_FLOORS:
                assert unit.energy_kwh > unit.floor_kwh - depth_kwh, "a device under its floor"
        for unit in gateway.left:
            self.world.counts["departures"] += 1
            # A neighbour's fault can take its share of the site.
            near = [other for other in gateway.units if other is unit or other.sited & unit.sited]
            if not any(other.suffered & _PAST_NEEDS for other in near):
                assert unit.short_kwh(now) < SHORT_KWH, f"{gateway.name}/{unit.id} left short"
        for lie in gateway.lies.values():
            refused = lie.fault.kind in IN_THE_LIST and lie.unit in gateway.present
            if refused and now - lie.since > SETPOINT_TTL_S:
                held_kw = gateway.link.setpoint_kw(now)[gateway.present.index(lie.unit)]
                assert math.isnan(held_kw), "a refused device is not at its safe power"
                self.world.counts["refused_ticks"] += 1

    def beside_a_dead_gateway(self, live):
        """With no other fault about, nothing is discharged to make up for load that is unseen."""
        powers_kw = [unit.power_kw for unit in live.present]
        overdone = min(powers_kw) < -1 and sum(powers_kw) < self._response.target_kw - 1
        self._overdone = (self._overdone + 1) * overdone
        assert self._overdone <= 3, "discharged for silent load"  # a slow device takes that long
        self.world.counts["ticks_beside_a_dead_gateway"] += 1

    def calm(self, signal):
        """Once the faults have passed, it follows what was sold as if nothing had happened."""
        world, response, now = self.world, self._response, self.world.now
        market, problems = world.market, world.daemon.register.problems
        assert response.ts == now, "no tick"
        assert faults(problems) == (), "health has not recovered"
        for gate in MARKET.gates(now, now):
            assert gate.id in market.offers or now < gate.opens + 6, f"no bid at {gate.id}"
        plan = market.awarded(now) or market.offered(now) or market.offered(now, ["provisional"])
        if not self._unsure():
            assert plan, "nothing was offered"
            assert response.target_kw == plan.target_kw(signal), "not following what was sold"
        states = world.daemon.aggregator.fleet.states(now)
        if not any(states[state] for state in UNCOMMANDED):
            drawn_kw = sum(unit.power_kw for gateway in world.gateways for unit in gateway.present)
            error_kw = drawn_kw + world.daemon.control_loop.shortfall_kw - response.target_kw
            assert abs(error_kw) < 0.5, f"the fleet is {error_kw} kW off"
            world.counts["tracked_ticks"] += 1

    def _unsure(self):
        """A daemon that never read an offer back cannot tell if one was dropped, and says so."""
        problems = self.world.daemon.register.problems
        return {p.subject for p in problems if p.kind == "offer_unconfirmed" and p.ended}

    # Once

    def at_the_end(self):
        world = self.world
        self.books.at_the_end()
        missed = [g for g in world.market.missed(world.now - 6) if g.id not in self._unsure()]
        self.killed()
        assert self._alerts >= len(missed), "a gate was missed in silence"
        offers = len(world.store.offers(0))
        world.counts += Counter(ticks=len(self.books.kept), offers=offers, missed_gates=len(missed))
