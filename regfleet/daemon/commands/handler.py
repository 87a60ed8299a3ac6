"""Each command in turn: checked, stored, carried out, and only then answered."""

import asyncio
import contextlib
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from math import inf
from typing import NamedTuple

import msgspec
import structlog

from regfleet import protocol
from regfleet.commands import (
    MAX_AGE_S,
    MAX_BYTES,
    Command,
    DeviceCommand,
    Named,
    PauseCommand,
    RebidCommand,
    Result,
    StoredCommand,
)
from regfleet.controllers.aggregator import Aggregator
from regfleet.controllers.interventions import Interventions
from regfleet.daemon.bus import DaemonBus
from regfleet.daemon.commands import device, market
from regfleet.daemon.following.device_table import DeviceTable
from regfleet.daemon.following.overrides import Override
from regfleet.daemon.monitoring.problems import Finding, when
from regfleet.daemon.store.interface import Records, Store, StoreError
from regfleet.daemon.store.write_queue import WriteQueue
from regfleet.errors import InputError
from regfleet.models.arrays import DAY_S
from regfleet.protocol import MessageError, Topics
from regfleet.transport import Message

MAX_WAITING = 1000  # on each topic
MAX_REMEMBERED = 100_000
AT_ONCE = 20  # device commands in one write, between which a tick or a pause gets its turn
SHOWN = 20

log = structlog.get_logger()


class _Known(NamedTuple):
    terms: int
    answer: str | None  # None while it waits


def _terms(json: bytes | str) -> int:
    """A hash of what a command asks. A sender that tries again may stamp it anew."""
    fields = msgspec.json.decode(json)
    return hash(frozenset(item for item in fields.items() if item[0] not in ("id", "ts")))


class Commands:
    """Pass it each message, and call `carry_out` whenever `arrived` is set."""

    def __init__(
        self,
        aggregator: Aggregator,
        table: DeviceTable,
        bus: DaemonBus,
        topics: Topics,
        write_queue: WriteQueue,
        clock: Callable[[], float],
    ) -> None:
        self.arrived = asyncio.Event()
        self.latest: deque[StoredCommand] = deque(maxlen=SHOWN)  # the newest first
        self._aggregator, self._table, self._bus = aggregator, table, bus
        self._topics, self._write_queue, self._clock = topics, write_queue, clock
        self._for_fleet: deque[Command] = deque()
        self._for_devices: deque[DeviceCommand] = deque()
        self._writing = False
        self._known: dict[str, _Known] = {}  # by id, oldest first

    def restore(self, store: Store, now: float) -> dict[str, Callable[[bytes], None]]:
        """Returns what loads each part of the stored state."""
        for stored in store.commands(now - DAY_S, inf)[-MAX_REMEMBERED:]:
            self._known[stored.id] = _Known(_terms(stored.json), stored.detail)
            self.latest.appendleft(stored)

        def interventions(dumped: bytes) -> None:
            self._aggregator.interventions = msgspec.json.decode(dumped, type=Interventions)

        def overrides(dumped: bytes) -> None:
            for label, override in msgspec.json.decode(dumped, type=dict[str, Override]).items():
                self._table.overrides.set(label, override)

        return {"interventions": interventions, "overrides": overrides}

    def receive(self, message: Message) -> None:
        """Raises `MessageError` for a retained one, whose sender is no longer listening."""
        if message.retained:
            raise MessageError("retained", "a command must not be retained")
        id_ = None
        try:
            with contextlib.suppress(MessageError):
                id_ = protocol.decode(message.payload, Named).id
            self._admit(message)
        except (InputError, MessageError) as error:
            self._answer(Result(id_, False, str(error)))

    async def carry_out(self) -> None:
        self.arrived.clear()
        while self._for_fleet or self._for_devices:
            if self._for_fleet:
                await self._carry_out([self._for_fleet.popleft()])
            else:
                count = min(len(self._for_devices), AT_ONCE)
                await self._carry_out([self._for_devices.popleft() for _ in range(count)])
            await asyncio.sleep(0)

    def beat(self, now: float) -> None:
        """Keep the store up to date with overrides that have ended."""
        overrides = self._table.overrides
        for label, override in overrides.by_label().items():
            if now >= override.expires:
                self._table.override(label, None)
                overrides.unsaved = True
        if overrides.unsaved and not self._writing:  # or this would be written over a command
            overrides.unsaved = False
            self._write_queue.add(self._records(self._aggregator.interventions, {}))

    def findings(self, now: float) -> Iterator[Finding]:
        if pause := self._aggregator.interventions.pause_at(now):
            zone = self._aggregator.market.zone
            lasting = "resumed" if pause.until is None else when(pause.until, zone)
            cause = f"regulation is paused until {lasting}" + f": {pause.reason}" * bool(
                pause.reason
            )
            yield Finding("paused", cause, since=pause.since)

    def _admit(self, message: Message) -> None:
        if len(message.payload) > MAX_BYTES:
            raise InputError(f"A command may have at most {MAX_BYTES:,} bytes.")
        command: Command = protocol.decode(message.payload, Command)  # type: ignore[arg-type]
        if message.topic != self._topics("control") and not isinstance(command, DeviceCommand):
            raise InputError(f"Only `device` may be sent on {message.topic}.")
        id_, terms = str(command.id), _terms(protocol.encode(command))
        if known := self._known.get(id_):
            if known.terms != terms:
                raise InputError("Another command has had this id. Nothing was changed.")
            if known.answer is not None:
                detail = f"Already done, and not repeated: {known.answer}"
                self._answer(Result(command.id, True, detail))
            return
        if abs(ahead_s := command.ts - self._clock()) > MAX_AGE_S:
            raise InputError(
                f"It is stamped {ahead_s:+,.0f} s from the daemon's clock, and may be off by"
                f" {MAX_AGE_S:.0f} s at most."
            )
        waiting = self._for_devices if isinstance(command, DeviceCommand) else self._for_fleet
        if len(waiting) >= MAX_WAITING:
            raise InputError("Too many commands are waiting. Send it again later.")
        waiting.append(command)  # type: ignore[arg-type]
        self._known[id_] = _Known(terms, None)
        self.arrived.set()

    async def _carry_out(self, commands: list[Command]) -> None:
        now, aggregator, table = self._clock(), self._aggregator, self._table
        table.unfreeze()
        table.sync(now)
        interventions, overrides = aggregator.interventions, dict[str, Override | None]()
        done: list[tuple[Command, StoredCommand]] = []
        for command in commands:
            try:
                match command:
                    case DeviceCommand(device=label):
                        earlier = overrides.get(label, table.overrides.get(label))
                        overrides[label], detail = device.override(
                            aggregator, table, command, earlier, now
                        )
                    case PauseCommand():
                        interventions, detail = market.pause(aggregator, command, now)
                    case RebidCommand():
                        interventions, detail = market.rebid(aggregator, command, now)
                    case _:
                        interventions, detail = market.resume(aggregator, now)
            except InputError as error:
                self._refuse(command, str(error))
            except Exception:
                log.exception("command_failed", command=command.name)
                self._refuse(command, "It failed, and nothing was changed. See the daemon's log.")
            else:
                text = protocol.encode(command).decode()
                terms = str(command.id), now, command.name, command.reason, detail, text
                done.append((command, StoredCommand(*terms)))
        if not done:
            return
        records = self._records(interventions, overrides)
        records.commands = [stored for _, stored in done]
        self._writing = True
        try:
            await self._write_queue.write_now(records)
        except StoreError as error:
            table.overrides.unsaved = True  # in case the store took it, and only the reply was lost
            # The cause can name the database, and a drivers' app reads the answers.
            log.error("command_not_stored", error=str(error))
            for command, _ in done:
                self._refuse(command, "The daemon's store is failing, so nothing was changed.")
            return
        finally:
            self._writing = False
        aggregator.interventions = interventions
        for label, override in overrides.items():
            table.override(label, override)
        for command, stored in done:
            self._confirm(command, stored)

    def _records(
        self, interventions: Interventions, changes: dict[str, Override | None]
    ) -> Records:
        overrides = {k: v for k, v in (self._table.overrides.by_label() | changes).items() if v}
        state = {"interventions": interventions, "overrides": overrides}
        return Records(state={name: partial(msgspec.json.encode, v) for name, v in state.items()})

    def _confirm(self, command: Command, stored: StoredCommand) -> None:
        self._known[stored.id] = _Known(_terms(stored.json), stored.detail)
        if len(self._known) > MAX_REMEMBERED:
            del self._known[next(iter(self._known))]
        self.latest.appendleft(stored)
        log.info("command_done", command=stored.command, reason=stored.reason, detail=stored.detail)
        self._answer(Result(command.id, True, stored.detail))

    def _refuse(self, command: Command, detail: str) -> None:
        self._known.pop(str(command.id), None)
        log.info("command_refused", command=command.name, detail=detail)
        self._answer(Result(command.id, False, detail))

    def _answer(self, result: Result) -> None:
        self._bus.post(self._topics("control", "result"), protocol.encode(result))
