"""Tells people what the register holds, and once a day how things went. No tick waits for it."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable, Sequence
from typing import Self

import msgspec
import structlog

from regfleet.daemon.daemon import Daemon
from regfleet.daemon.monitoring.notifications.destinations import Destination, deliver
from regfleet.daemon.monitoring.notifications.news import Memory, Watch
from regfleet.daemon.monitoring.notifications.outbox import Backlog, Deliver, Outbox
from regfleet.daemon.monitoring.notifications.summary import period_due, summary_of
from regfleet.daemon.monitoring.notifications.wording import Notice, notice_of, signed
from regfleet.daemon.startup import resuming
from regfleet.daemon.store.interface import Records

STATE_NAME = "notifications"
LOOK_S = 1.0
UNREVIEWED_S = 10.0  # ticks keep the register up to date; without one for this long, we do

log = structlog.get_logger()


class _Kept(msgspec.Struct):
    memory: Memory | None = None
    backlogs: dict[str, Backlog] = {}
    summarised_until: float | None = None


class Notifications:
    def __init__(
        self,
        daemon: Daemon,
        clock: Callable[[], float],
        state: dict[str, bytes],
        deliver: Deliver = deliver,
    ) -> None:
        """Takes up from the store's `state`, and is silent until it is given an `address`."""
        self._daemon, self._clock, kept = daemon, clock, _Kept()

        def load(dumped: bytes) -> None:
            nonlocal kept
            kept = msgspec.json.decode(dumped, type=_Kept)

        for incident in resuming.load_state(state, {STATE_NAME: load}):
            daemon.register.report(clock(), incident)
        self._watch = Watch(clock(), kept.memory)
        self._outbox = Outbox(deliver, clock, kept.backlogs, self._save)
        self._summarised_until, self._addressed = kept.summarised_until, False
        daemon.side_findings.append(lambda _: self._outbox.findings())

    def address(self, destinations: Sequence[Destination]) -> None:
        self._addressed = bool(destinations)
        self._outbox.address(destinations)

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[Self]:
        task = asyncio.create_task(self._keep_looking())
        try:
            yield self
        finally:
            task.cancel()
            await self._outbox.close()

    def look(self) -> None:
        if not self._addressed:
            return
        now, daemon = self._clock(), self._daemon
        if now - daemon.control_loop.ticked > UNREVIEWED_S:
            daemon.review()
        if news := self._watch.look(now, daemon.register.problems, daemon.config.notify):
            self._post(notice_of(news, daemon.aggregator.market.zone))
        if self._watch.unsaved:
            self._save()
        self._outbox.send_due()
        self._summarise(now)

    async def _keep_looking(self) -> None:
        while True:
            await asyncio.sleep(LOOK_S)
            try:
                self.look()
            except Exception:
                log.exception("notifying_failed")

    def _summarise(self, now: float) -> None:
        daemon, config, last = self._daemon, self._daemon.config.notify, self._summarised_until
        market = daemon.aggregator.market
        if not config.summary or not (period := period_due(now, market, config.summary_at, last)):
            return
        blocks = [block for block in daemon.accounts.recent if period[0] < block.end <= period[1]]
        if blocks or last is not None:  # a new daemon has nothing to sum up
            self._post(summary_of(period, blocks, daemon.status(), market))
        self._summarised_until = period[1]
        self._save()

    def _post(self, notice: Notice) -> None:
        self._outbox.post(signed(notice, self._daemon.config))

    def _save(self) -> None:
        """All in one record, so that nothing counts as told that is neither sent nor waiting."""
        self._watch.unsaved = False
        kept = _Kept(self._watch.memory, self._outbox.backlogs, self._summarised_until)
        self._daemon.write_queue.add(Records(state={STATE_NAME: msgspec.json.encode(kept)}))
