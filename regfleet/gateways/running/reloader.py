"""Reloading a gateway's settings: all of its devices and sites, or none."""

import asyncio
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import structlog

from regfleet.errors import InputError
from regfleet.gateways.adapter import Endpoint
from regfleet.gateways.enrolment import Adopt, Enrolling
from regfleet.gateways.meter import Meter
from regfleet.gateways.running.runner import Runner
from regfleet.gateways.settings import GatewaySettings

PlanMeters = Callable[[GatewaySettings, Sequence[Endpoint]], tuple[Mapping[str, Meter], Adopt]]

_RELOADED = ("devices", "sites")

log = structlog.get_logger()


class Reloader:
    def __init__(self, adapter: Enrolling[Any, Any], meters: PlanMeters, config: Path) -> None:
        self._adapter, self._plan_meters, self._folder = adapter, meters, config.parent
        self._at_start: GatewaySettings = adapter.settings
        self._asked = asyncio.Event()
        self._fault: str | None = None

    def faults(self, now: float) -> dict[str, str]:
        """Its own and the adapter's."""
        return {**({"settings": self._fault} if self._fault else {}), **self._adapter.faults(now)}

    def ask(self) -> None:
        self._asked.set()

    async def run(self, runner: Runner) -> None:
        """One at a time. A request that comes during a reload brings another."""
        while True:
            await self._asked.wait()
            self._asked.clear()
            await self.reload(runner)

    async def reload(self, runner: Runner) -> None:
        try:
            settings, endpoints, adopt = await self._adapter.reread()
            meters, adopt_meters = self._plan_meters(settings, endpoints)
        except Exception as error:  # no file may stop the devices that run
            cause = str(error) if isinstance(error, InputError) else type(error).__name__
            log.error("reload_refused", cause=cause, effect="the devices stay as they were")
            # A fault is cut short, so the folder would crowd out the cause.
            self._fault = f"not reloaded: {cause.removeprefix(f'{self._folder}/')}"
            return
        before, after = _by_id(self._adapter.endpoints), _by_id(endpoints)
        await runner.release_all_but(endpoints)  # while they can still be reached
        await self._adapter.dismiss(settings)
        adopt()
        adopt_meters()
        runner.enrol(settings, endpoints, meters)
        log.info(
            "settings_reloaded",
            devices=len(after),
            added=len(after.keys() - before.keys()),
            removed=len(before.keys() - after.keys()),
            replaced=sum(before.get(id_, new) is not new for id_, new in after.items()),
        )
        self._note_unapplied(settings)

    def _note_unapplied(self, settings: GatewaySettings) -> None:
        fixed = (key for key in settings.__struct_fields__ if key not in _RELOADED)
        keys = [key for key in fixed if getattr(settings, key) != getattr(self._at_start, key)]
        self._fault = f"a change to {', '.join(keys)} needs a restart" if keys else None
        if keys:
            log.warning("restart_needed", keys=keys)


def _by_id(endpoints: Sequence[Endpoint]) -> dict[str, Endpoint]:
    return {endpoint.settings.id: endpoint for endpoint in endpoints}
