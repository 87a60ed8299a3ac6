"""What the store must hold of a fault simulation: every tick, and all the time that was lost."""

import itertools
import math

from regfleet.controllers.accounting.ledger import LOST
from regfleet.daemon.accounting.statement import statement
from tests.faults.plan import PERIOD_S

_STALL_S = 10.0  # a shorter gap between ticks is never lost time
_ABSENT_S = 16.0  # and a longer one always is
# Under these the daemon's idea of the time, or of what was sold, is not the market's.
_CONFUSING = {"clock", "disk_full", "offers_dropped"}


class Books:
    def __init__(self, world):
        self.world = world
        self.kept = []  # the ticks that the store must hold
        self._times = []  # of every tick, in any process
        self._ticks, self._flushed, self._score = [], 0, None

    def started(self):
        self._ticks, self._flushed = [], 0
        if self._score is not None:
            assert self.world.daemon.aggregator.score() == self._score, "lost its score"

    def killed(self):
        whole = self._flushed == len(self._ticks)
        self._score = self.world.daemon.aggregator.score() if whole else None

    def ticked(self, response):
        self._ticks.append(response)
        self._times.append(response.ts)

    def records(self):
        """A tick is recorded once the next has measured its answer, or else as time lost."""
        world = self.world
        if world.disk.full:
            return
        assert not world.daemon.write_queue.failure, "health still blames the store"
        for tick, following in itertools.pairwise(self._ticks[max(self._flushed - 1, 0) :]):
            gap_s = following.ts - tick.ts
            lost = gap_s > _STALL_S and any(tick.ts <= ts < following.ts for ts, *_ in self._lost())
            if 0 < gap_s <= 120 and not lost:
                self.kept.append((tick.ts, gap_s, following.measured_kw))
        self._flushed = len(self._ticks)
        [(stored,)] = self._query("SELECT count(measured_kw) FROM samples")
        assert stored == len(self.kept), "a tick was lost or recorded twice"

    def at_the_end(self):
        store = self.world.store
        blocks = [account.block for account in store.accounts(0, math.inf).values()]
        unsettled = [s for s in store.resume(0).samples if not math.isnan(s.measured_kw)]
        assert sum(b.ticks for b in blocks) + len(unsettled) == len(self.kept), "ticks unaccounted"
        settled_kwh = sum(period.energy_kwh for block in blocks for period in block.periods)
        open_kwh = sum(sample.seconds * sample.measured_kw for sample in unsettled) / 3600
        seen_kwh = sum(seconds * kw for _, seconds, kw in self.kept) / 3600
        assert math.isclose(settled_kwh + open_kwh, seen_kwh, abs_tol=1e-9), "energy unaccounted"

        accounts = statement(store, 0, math.inf, shadow=False)
        shared_usd = sum(line.net_money for line in (*accounts.devices, accounts.unassigned))
        assert abs(shared_usd - sum(block.net_money for block in blocks)) < 1e-4, (
            "money unaccounted"
        )
        for block in blocks:
            if block.lost_s:
                assert block.score <= 1 - block.lost_s / block.seconds + 1e-9, "lost time scored"
        self._check_lost_time()

    def _check_lost_time(self):
        world, lost = self.world, self._lost()
        assert all(violation == LOST for *_, violation in lost), "a sample without a measurement"
        world.counts["lost_s"] += round(sum(seconds for _, seconds, _ in lost))
        if _CONFUSING & {fault.kind for fault in world.faults}:
            return
        for ts, seconds, _ in lost:
            assert not any(ts <= t < ts + seconds for t, *_ in self.kept), "time booked twice"
        for since, until in itertools.pairwise(self._times):
            if until - since > _ABSENT_S and not world.cut_off(until):
                instants = range(round(since), round(until), round(PERIOD_S))
                sold_s = PERIOD_S * sum(bool(world.market.sold(ts)) for ts in instants)
                booked_s = sum(seconds for ts, seconds, _ in lost if since <= ts < until)
                assert abs(booked_s - sold_s) <= PERIOD_S, f"{sold_s} s lost, {booked_s} s booked"

    def _lost(self):
        return self._query("SELECT ts, seconds, violation FROM samples WHERE measured_kw IS NULL")

    def _query(self, sql):
        return self.world.store._database.execute(sql).fetchall()
