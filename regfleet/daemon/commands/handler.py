"""Each command in turn: checked, carried out, stored, and only then answered."""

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
    AcknowledgeCommand,
    Command,
    DeviceCommand,
    DriverCommand,
    DriverResult,
    LookCommand,
    Named,
    PauseCommand,
    RebidCommand,
    Result,
    StayCommand,
    StoredCommand,
    WeekCommand,
)
from regfleet.controllers.aggregator import Aggregator
from regfleet.controllers.interventions import Interventions
from regfleet.daemon.commands import device, market
from regfleet.daemon.commands.drivers import Drivers
from regfleet.daemon.following.device_table import DeviceTable
from regfleet.daemon.following.overrides import Override
from regfleet.daemon.host.bus import DaemonBus
from regfleet.daemon.host.clock import Clock
from regfleet.daemon.host.config import Config
from regfleet.daemon.monitoring.problems import Finding, Register
from regfleet.daemon.store.interface import Records, Store
from regfleet.daemon.store.write_queue import WriteQueue
from regfleet.errors import InputError
from regfleet.models.arrays import DAY_S
from regfleet.protocol import MessageError
from regfleet.transport import Message

MAX_WAITING = 1000
MAX_LOOKS = 100  # beyond it, the oldest go unanswered
MAX_REMEMBERED = 100_000
AT_ONCE = 20  # device commands, between which a tick or a pause gets its turn
STORING_S = 2.0  # for which an answer waits for the store
SHOWN = 20

log = structlog.get_logger()


class _Known(NamedTuple):
    terms: int
    answer: str | None  # None while it waits


def _terms(json: bytes | str) -> int:
    """A hash of what a command asks. A sender that tries again may stamp it anew."""
    fields = msgspec.json.decode(json)
    return hash(frozenset(str(item) for item in fields.items() if item[0] not in ("id", "ts")))


def _recorded(command: Command) -> bytes:
    """With no driver's id, since the status shows it."""
    if isinstance(command, DriverCommand):
        command = msgspec.structs.replace(command, drivers=())
    return protocol.encode(command)


class Commands:
    """Pass it each message, and call `carry_out` whenever `arrived` is set."""

    def __init__(
        self,
        config: Config,
        aggregator: Aggregator,
        table: DeviceTable,
        bus: DaemonBus,
        write_queue: WriteQueue,
        register: Register,
        clock: Clock,
    ) -> None:
        self.arrived = asyncio.Event()
        self.latest: deque[StoredCommand] = deque(maxlen=SHOWN)  # the newest first
        self._aggregator, self._table, self._bus = aggregator, table, bus
        self._write_queue, self._register, self._clock = write_queue, register, clock
        self._topics, self._practice = config.own_topics, config.practice
        self._for_devices: deque[DeviceCommand | StayCommand | WeekCommand] = deque()
        self._looks: deque[LookCommand] = deque(maxlen=MAX_LOOKS)
        self.drivers = Drivers(config, aggregator, table, write_queue)
        self._unanswered: list[tuple[Command, StoredCommand]] = []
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

        weeks = self._table.overrides.weeks.load
        return {"interventions": interventions, "overrides": overrides, "weeks": weeks}

    def receive(self, message: Message) -> None:
        """Raises `MessageError` for a retained one, whose sender is no longer listening."""
        if message.retained:
            raise MessageError("retained", "a command must not be retained")
        id_, from_portal = None, message.topic == self._topics("control", "driver")
        try:
            with contextlib.suppress(MessageError):
                id_ = protocol.decode(message.payload, Named).id
            self._admit(message, from_portal)
        except (InputError, MessageError) as error:
            self._answer(Result(id_, False, str(error)), from_portal)

    async def carry_out(self) -> None:
        self.arrived.clear()
        while self._for_devices or self._unanswered:
            if not self._unanswered:
                self._table.sync(self._clock())
                for _ in range(min(len(self._for_devices), AT_ONCE)):
                    self._carry_out(self._for_devices.popleft())
            done, self._unanswered = self._unanswered, []
            self._save_overrides()
            # Never cancelled, or the records that it has taken would be lost.
            flush = asyncio.create_task(self._write_queue.flush())
            await asyncio.wait([flush], timeout=STORING_S)
            for command, stored in done:
                self._confirm(command, stored, is_stored=flush.done() and flush.result())
        if self._looks:
            await self.drivers.month.refresh(self._clock())
            look = self._looks.popleft()
            try:
                view = self.drivers.view(look.drivers, self._clock())
                self._answer(DriverResult(look.id, True, "", view), True)
            except Exception:
                log.exception("command_failed", command=look.name)
            await asyncio.sleep(0)  # one at a time, so that no tick or command waits for many
            if self._looks:
                self.arrived.set()

    def beat(self, now: float) -> None:
        """Keep the store up to date with overrides that have ended."""
        for label, override in self._table.overrides.by_label().items():
            if now >= override.expires:
                self._table.override(now, label, None)
        self._save_overrides()

    def findings(self, now: float) -> Iterator[Finding]:
        if pause := self._aggregator.interventions.pause_at(now):
            until, why = market.lasting(pause, self._aggregator.market.zone), pause.reason
            cause = f"regulation is paused until {until}" + f": {why}" * bool(why)
            yield Finding("paused", cause, since=pause.since)

    def _admit(self, message: Message, from_portal: bool) -> None:
        if len(message.payload) > MAX_BYTES:
            raise InputError(f"A command may have at most {MAX_BYTES:,} bytes.")
        command: Command = protocol.decode(message.payload, Command)  # type: ignore[arg-type]
        if from_portal != isinstance(command, DriverCommand):
            topic = self._topics("control", "driver")
            raise InputError(f"`look`, `stay` and `week` go on {topic}, and nothing else does.")
        if isinstance(command, LookCommand):
            self._looks.append(command)
            self.arrived.set()
            return
        for_device = isinstance(command, DeviceCommand | StayCommand | WeekCommand)
        if message.topic != self._topics("control") and not for_device:
            raise InputError(f"Only `device` may be sent on {message.topic}.")
        id_, terms = str(command.id), _terms(_recorded(command))
        if known := self._known.get(id_):
            if known.terms != terms:
                raise InputError("Another command has had this id. Nothing was changed.")
            if known.answer is not None:
                detail = f"Already done, and not repeated: {known.answer}"
                self._answer(Result(command.id, True, detail), from_portal)
            return
        if abs(ahead_s := self._clock.ours(command.ts) - self._clock()) > MAX_AGE_S:
            raise InputError(
                f"It is stamped {ahead_s:+,.0f} s from the daemon's clock, and may be off by"
                f" {MAX_AGE_S:.0f} s at most."
            )
        if len(self._for_devices) >= MAX_WAITING and for_device:
            raise InputError("Too many commands are waiting. Send it again later.")
        self._known[id_] = _Known(terms, None)
        if isinstance(command, DeviceCommand | StayCommand | WeekCommand):
            self._for_devices.append(command)
        else:
            self._carry_out(command)  # at once, so that a pause waits for nothing
        self.arrived.set()

    def _carry_out(self, command: Command) -> None:
        now = self._clock()
        try:
            if self._write_queue.failure and not isinstance(command, PauseCommand):
                # The cause can name the database, and a drivers' app reads the answers.
                raise InputError("The daemon's store is failing, so nothing was changed.")
            detail = self._apply(command, now)
        except InputError as error:
            self._refuse(command, str(error))
        except Exception:
            log.exception("command_failed", command=command.name)
            self._refuse(command, "It failed, and nothing was changed. See the daemon's log.")
        else:
            terms = command.name, command.reason, detail, _recorded(command).decode()
            self._unanswered.append(
                (command, stored := StoredCommand(str(command.id), now, *terms))
            )
            self._write_queue.add(Records(commands=[stored]))

    def _apply(self, command: Command, now: float) -> str:
        """Returns what to answer. Raises `InputError`."""
        aggregator, table = self._aggregator, self._table
        match command:
            case DeviceCommand(device=label):
                earlier = table.overrides.get(label)
                override, detail = device.override(aggregator, table, command, earlier, now)
                table.override(now, label, override)
                return detail
            case StayCommand():
                return self.drivers.override(command, now)
            case WeekCommand():
                return self.drivers.set_week(command, now)
            case AcknowledgeCommand(kind=kind):
                detail = self._register.acknowledge(now, kind)
                self._write_queue.add(Records(state={"problems": self._register.dump()}))
                return detail
            case PauseCommand():
                change = market.pause(aggregator, command, now, practice=self._practice)
            case RebidCommand():
                change = market.rebid(aggregator, command, now)
            case _:
                change = market.resume(aggregator, now)
        aggregator.interventions = change.interventions
        dumped = msgspec.json.encode(change.interventions)
        self._write_queue.add(Records(state={"interventions": dumped}))
        return change.detail

    def _save_overrides(self) -> None:
        if (overrides := self._table.overrides).unsaved:
            overrides.unsaved = False
            pack = partial(msgspec.json.encode, overrides.by_label())
            self._write_queue.add(Records(state={"overrides": pack}))

    def _confirm(self, command: Command, stored: StoredCommand, *, is_stored: bool) -> None:
        self._known[stored.id] = _Known(_terms(stored.json), stored.detail)
        if len(self._known) > MAX_REMEMBERED:
            del self._known[next(iter(self._known))]
        self.latest.appendleft(stored)
        log.info("command_done", command=stored.command, reason=stored.reason, detail=stored.detail)
        caveat = " It is not stored yet, since the store is failing: a restart now would undo it."
        result = Result(command.id, True, stored.detail + caveat * (not is_stored))
        self._answer(result, isinstance(command, DriverCommand))

    def _refuse(self, command: Command, detail: str) -> None:
        self._known.pop(str(command.id), None)
        log.info("command_refused", command=command.name, detail=detail)
        self._answer(Result(command.id, False, detail), isinstance(command, DriverCommand))

    def _answer(self, result: Result, to_portal: bool) -> None:
        """The portal reads no operator's answers, and nobody else needs a driver's."""
        topic = self._topics("control", *["driver"] * to_portal, "result")
        self._bus.post(topic, protocol.encode(result))
