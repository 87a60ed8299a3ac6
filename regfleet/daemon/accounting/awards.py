"""Awards as they arrive: each kept once, and none revived, and answered if the sender asks."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import msgspec
import structlog

from regfleet import protocol
from regfleet.commands import Result
from regfleet.controllers.aggregator import Aggregator
from regfleet.daemon.host.bus import DaemonBus
from regfleet.daemon.host.config import Config
from regfleet.daemon.host.exports import iso
from regfleet.daemon.monitoring.problems import Finding, Register
from regfleet.daemon.store.interface import Records
from regfleet.daemon.store.write_queue import WriteQueue
from regfleet.models.arrays import DAY_S
from regfleet.models.market.offer import AS_PLANNED, Interval
from regfleet.protocol import MessageError
from regfleet.transport import Message

REMEMBERED = 10_000

log = structlog.get_logger()


class Awards:
    def __init__(
        self,
        config: Config,
        aggregator: Aggregator,
        bus: DaemonBus,
        write_queue: WriteQueue,
        register: Register,
    ) -> None:
        self._config, self._bus = config, bus
        self._aggregator, self._write_queue, self._register = aggregator, write_queue, register
        # What may still be retained, oldest first: also awards that have since been replaced.
        self._seen: dict[Interval, None] = {}

    def restore(self, awards: Iterable[Interval]) -> None:
        self._seen = dict.fromkeys(awards)

    def load(self, dumped: bytes) -> None:
        rows = msgspec.json.decode(dumped, type=list[dict[str, Any]])
        for row in rows:
            if row["baseline_kw"] is None:  # JSON has no infinity
                row["baseline_kw"] = AS_PLANNED
        self.restore(msgspec.convert(rows, list[Interval]))

    def receive(self, now: float, message: Message) -> None:
        """Raises `MessageError`."""
        try:
            intervals = protocol.decode_awards(message.payload, self._aggregator.market)
        except MessageError as error:
            cause, minute = f"an award was refused: {error}", f"{now // 60 * 60:.0f}"
            self._register.report(now, Finding("award_refused", cause, minute))
            self._answer(message, f"The daemon took none of them: {error}.", ok=False)
            raise
        seen, repeats = list(self._seen), protocol.decode_repeats(message.payload)
        # What is retained comes again at every reconnect, and must not undo a later award.
        new = [
            i
            for i, repeat in zip(intervals, repeats, strict=True)
            if not (repeat or message.retained) or (i not in self._seen and i.end > now - DAY_S)
        ]
        if message.retained:
            # What came before it is retained no longer, so a return of that would be meant.
            retained = set(intervals)
            first = next((n for n, interval in enumerate(seen) if interval in retained), len(seen))
            seen = seen[first:]
        else:
            self._bus.fetch(message.topic)  # MQTT does not say whether this one was retained
        renewed = set(new)
        seen = [i for i in seen if i not in renewed and i.end > now - DAY_S] + new
        if seen != list(self._seen):
            self.restore(seen := seen[-REMEMBERED:])
            pack = partial(msgspec.json.encode, seen)
            self._write_queue.add(Records(state={"awards_seen": pack}))
        if new:
            self._take(new)
            self._answer(message, self._taken(now, new), ok=True)

    def _take(self, awards: list[Interval]) -> None:
        """The store keeps one award for a span, so it gets each with the other product's part."""
        for award in awards:
            self._aggregator.award([award])
            parts = self._aggregator.book.awards_in(award.start, award.end)
            self._write_queue.add(Records(awards=parts))
        log.info("award_received", intervals=len(awards), start=awards[0].start)

    def _taken(self, now: float, awards: list[Interval]) -> str:
        zone, count = self._aggregator.market.zone, len(awards)
        start, end = min(a.start for a in awards), max(a.end for a in awards)
        over = sum(award.end <= now for award in awards)
        said = {
            f"The daemon took {count:,} award{'s' * (count > 1)},": True,
            f"from {iso(start, zone)} to {iso(end, zone)}.": True,
            f"Already over, and so not followed: {over:,}.": over,
            "It runs in practice.": self._config.practice,
            "Its store is failing, so a restart now could lose them.": self._write_queue.failure,
        }
        return " ".join(words for words, true in said.items() if true)

    def _answer(self, message: Message, detail: str, *, ok: bool) -> None:
        if (receipt := protocol.decode_receipt(message.payload)) is not None:
            result = protocol.encode(Result(receipt, ok, detail))
            self._bus.post(self._config.own_topics("award", "result"), result)
