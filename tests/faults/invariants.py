"""What must hold throughout a fault simulation, judged from outside the daemon where it can be."""

import itertools
import json
import math
from collections import Counter, deque

import numpy as np

from regfleet.daemon.accounting.statement import statement
from regfleet.models.offer import Interval

DEPTH_KWH = 0.1  # that a device may sink under its floor, on a setpoint held until it expires
UNCOMMANDED = ("waiting", "silent", "benched")


class Invariants:
    def __init__(self, simulation):
        self.world = simulation
        self.award = None
        self.signals = deque(maxlen=8)
        self._offers = {}  # as the market saw them
        self._decided = {}  # by epoch and seq: each device's setpoint
        self._alerts = 0
        self._ticks = []  # the responses of this process
        self._kept = []  # the ticks that the store must hold
        self._restarted = {}
        self._score = None

    # The daemon's life

    def started(self):
        self._ticks, self._flushed = [], 0
        if self._score is not None:
            assert self.world.daemon.aggregator.score() == self._score, "lost its score"

    def killed(self):
        daemon = self.world.daemon
        for stage in ("day-ahead", "hour-ahead"):
            name = "regfleet_missed_gates_total"
            self._alerts += daemon.metrics.registry.get_sample_value(name, {"stage": stage})
        self._score = daemon.aggregator.score() if self._flushed == len(self._ticks) else None

    def restarted(self, gateway):
        self._restarted[gateway.name] = self.world.now

    # Every tick

    def ticks(self):
        daemon = self.world.daemon
        recent = daemon.control_loop.recent
        if not recent or (self._ticks and recent[-1] is self._ticks[-1]):
            return
        response = recent[-1]
        self._ticks.append(response)
        plan = Interval(0, 0, response.baseline_kw, response.up_kw, response.down_kw)
        allowed_kw = [plan.target_kw(value) for value in (0.0, *self.signals)]
        assert response.target_kw in allowed_kw, "followed a signal that was stale or false"

    def published(self, message):
        world, body = self.world, json.loads(message.payload)
        if "/offer/" in message.topic:
            first = self._offers.setdefault(body["id"], body)
            assert body == first, "a second, different bid"
            assert body["id"] in {s.offer.id for s in world.store.offers(0)}, "sent but not stored"
        elif message.topic.endswith("setpoints"):
            fleet = world.daemon.aggregator.fleet
            setpoint_kw = fleet.state.setpoint_kw
            assert not (setpoint_kw > fleet.devices.max_charge_kw + 1e-6).any(), "over a rating"
            assert not (setpoint_kw < -fleet.devices.max_discharge_kw - 1e-6).any(), "over a rating"
            heard = np.isfinite(fleet.state.heard_at)
            decided = zip(world.daemon.device_table.labels[heard], setpoint_kw[heard], strict=True)
            self._decided[body["epoch"], body["seq"]] = dict(decided), world.now

    def applied(self, gateway, message):
        body, now = json.loads(message.payload), self.world.now
        decided, at = self._decided[body["epoch"], body["seq"]]
        # Nothing can mend a gateway's restart before the daemon has heard of it.
        if at > self._restarted.get(gateway.name, 0) + 8 or len(body["ids"]) == len(gateway.labels):
            for label, held_kw in zip(gateway.labels, gateway.link.setpoint_kw(now), strict=True):
                wanted_kw = decided.get(label, held_kw)
                same = abs(held_kw - wanted_kw) < 1e-6 or math.isnan(held_kw) & math.isnan(
                    wanted_kw
                )
                assert same, f"{label} holds {held_kw} kW and not {wanted_kw}"
        self.world.counts["partial_messages"] += len(body["ids"]) < len(gateway.labels)

    def devices(self, gateway):
        fleet = gateway.fleet
        floor_kwh = 0.1 * fleet.devices.capacity_kwh
        assert (fleet.energy_kwh > floor_kwh - DEPTH_KWH).all(), "a device under its floor"
        assert fleet.missed_departures == 0, "a vehicle left short"

    def records(self):
        """A tick is recorded once the next has measured its answer, if that is within reason."""
        world = self.world
        if world.disk.full:
            return
        assert not world.daemon.write_queue.failure, "health still blames the store"
        fresh = self._ticks[max(self._flushed - 1, 0) :]
        for tick, following in itertools.pairwise(fresh):
            if 0 < following.ts - tick.ts <= 120:
                self._kept.append((tick.ts, following.ts - tick.ts, following.measured_kw))
        self._flushed = len(self._ticks)
        stored = world.store._database.execute("SELECT count(*) FROM samples").fetchone()[0]
        assert stored == len(self._kept), "a tick was lost or recorded twice"

    def calm(self, signal):
        """Once the faults have passed, it follows what was sold as if nothing had happened."""
        world, response = self.world, self._ticks[-1]
        assert response.ts == world.now, "no tick"
        assert world.daemon.faults() == (), "health has not recovered"
        for gate in world.daemon.aggregator.market.gates(world.now, world.now):
            assert gate.id in self._offers or world.now < gate.opens + 6, f"no bid at {gate.id}"
        sold = [self.award] if self.award else []
        for stage in ("hour-ahead", "day-ahead", "provisional"):
            offers = (o for id_, o in reversed(self._offers.items()) if id_.startswith(stage))
            sold += [Interval(**interval) for offer in offers for interval in offer["intervals"]]
        plan = next(interval for interval in sold if interval.start <= world.now < interval.end)
        assert response.target_kw == plan.target_kw(signal), "not following what was sold"
        if not any(world.daemon.aggregator.fleet.states(world.now)[s] for s in UNCOMMANDED):
            drawn_kw = sum(gateway.fleet.power_kw.sum() for gateway in world.gateways)
            error_kw = drawn_kw + world.daemon.control_loop.shortfall_kw - response.target_kw
            assert abs(error_kw) < 0.5, f"the fleet is {error_kw} kW off"
            world.counts["tracked_ticks"] += 1

    # Once

    def at_the_end(self):
        world, store = self.world, self.world.store
        market = world.daemon.aggregator.market
        blocks = [account.block for account in store.accounts(0, math.inf).values()]
        unsettled = store.resume(0).samples
        assert sum(b.ticks for b in blocks) + len(unsettled) == len(self._kept), "ticks unaccounted"
        settled_kwh = sum(period.energy_kwh for block in blocks for period in block.periods)
        open_kwh = sum(sample.seconds * sample.measured_kw for sample in unsettled) / 3600
        seen_kwh = sum(seconds * kw for _, seconds, kw in self._kept) / 3600
        assert math.isclose(settled_kwh + open_kwh, seen_kwh, abs_tol=1e-9), "energy unaccounted"

        accounts = statement(store, 0, math.inf, shadow=False)
        shared_usd = sum(line.net_usd for line in (*accounts.devices, accounts.unassigned))
        assert abs(shared_usd - sum(block.net_usd for block in blocks)) < 1e-4, "money unaccounted"

        stored = {s.offer.id for s in store.offers(0)}
        closed = [g for g in market.gates(self._kept[0][0], world.now) if g.closes < world.now - 6]
        unbid = [gate for gate in closed if gate.id not in stored]
        self.killed()
        assert self._alerts >= len(unbid), "a gate was missed in silence"
        departures = sum(gateway.fleet.departures for gateway in world.gateways)
        world.counts += Counter(
            ticks=len(self._kept),
            offers=len(stored),
            missed_gates=len(unbid),
            departures=departures,
        )
