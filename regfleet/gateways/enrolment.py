"""Changing a gateway's devices while it runs: check all of it, and then swap what differs."""

import asyncio
import contextlib
import functools
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Callable, Coroutine, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Generic, NamedTuple, TypeVar

import structlog

from regfleet.errors import InputError
from regfleet.gateways.adapter import Endpoint
from regfleet.gateways.settings import DeviceSettings, GatewaySettings, read_settings

T = TypeVar("T")
G = TypeVar("G", bound=GatewaySettings)
E = TypeVar("E", bound=Endpoint)

Adopt = Callable[[], None]  # puts into effect what has been checked, so it cannot fail
Loop = Callable[[], Coroutine[None, None, None]]

log = structlog.get_logger()


class Roll(dict[str, T]):
    """Things by their ids. One that an `earlier` roll made from the same recipe is taken over."""

    def __init__(self, earlier: "Roll[T] | None" = None) -> None:
        super().__init__()
        self._earlier: dict[str, tuple[object, T]] = earlier._made if earlier else {}
        self._made: dict[str, tuple[object, T]] = {}

    def enter(self, id_: str, recipe: object, fresh: T) -> T:
        known = self._earlier.get(id_)
        self._made[id_] = known if known and known[0] == recipe else (recipe, fresh)
        self[id_] = self._made[id_][1]
        return self[id_]


class Crew:
    """Endless loops that run while it is open. Which they are may change meanwhile."""

    def __init__(self) -> None:
        self._loops: dict[Loop, None] = {}
        self._tasks: dict[Loop, asyncio.Task[None]] = {}
        self._ending: set[asyncio.Task[None]] = set()
        self._open = False

    def assign(self, loops: Iterable[Loop]) -> None:
        """Each is a bound method, so one that is named again is left running."""
        self._loops = dict.fromkeys(loops)
        self._follow()

    @contextlib.asynccontextmanager
    async def open(self) -> AsyncIterator[None]:
        self._open = True
        self._follow()
        try:
            await asyncio.sleep(0)
            yield
        finally:
            self._open = False
            self._follow()
            if self._ending:
                await asyncio.wait(self._ending)

    def _follow(self) -> None:
        wanted = self._loops if self._open else {}
        for loop in self._tasks.keys() - wanted.keys():
            self._ending.add(task := self._tasks.pop(loop))
            task.add_done_callback(self._ending.discard)
            task.cancel()
        for loop in wanted:
            if loop not in self._tasks:
                self._tasks[loop] = asyncio.create_task(_logged(loop))


async def _logged(loop: Loop) -> None:
    try:
        await loop()
    except Exception:
        log.exception("adapter_failed")


class Enrolment(NamedTuple):
    """A settings file that has been checked. Until `adopt`, nothing that runs has changed."""

    settings: GatewaySettings
    endpoints: Sequence[Endpoint]  # an unchanged device has the one that it had
    adopt: Adopt


class Enrolling(ABC, Generic[G, E]):
    """An adapter that can read its devices again."""

    settings: G
    endpoints: list[E]

    def __init__(self, path: Path, gateway: type[G], device: type[DeviceSettings]) -> None:
        self._path = path
        self._read: Callable[[], G] = functools.partial(read_settings, path, gateway, device)
        self._roll: Roll[E] = Roll()

    @abstractmethod
    def open(self) -> contextlib.AbstractAsyncContextManager[None]: ...

    def faults(self, now: float) -> Mapping[str, str]:
        """Those that are no device's, by their subject."""
        return {}

    async def dismiss(self, settings: G) -> None:
        """Undo what outlasts a release, on the devices that these settings no longer have."""

    async def reread(self) -> Enrolment:
        """Raises `InputError`."""
        return self._enrolment(await asyncio.to_thread(self._read))

    @abstractmethod
    def _plan(self, settings: G, roll: Roll[E]) -> Adopt:
        """Enter an endpoint for each device in turn, and disturb nothing that runs."""

    def _enrolment(self, settings: G) -> Enrolment:
        roll = Roll(self._roll)
        connect = self._plan(settings, roll)

        def adopt() -> None:
            self.settings, self.endpoints, self._roll = settings, list(roll.values()), roll
            connect()

        return Enrolment(settings, list(roll.values()), adopt)

    def _fault_of(self, device: DeviceSettings, error: Exception) -> InputError:
        return InputError(f"{self._path}: device {device.id!r}: {error}")
