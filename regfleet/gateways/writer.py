"""When to write to one device: on a change or for a refresh, never sooner than it allows."""

import asyncio
import math

import structlog

from regfleet.gateways.driver import DeviceError, Endpoint

RETRY_S = 2.0
RELEASE_S = 10.0

log = structlog.get_logger()


class Writer:
    """Each write is a task of its own, so a slow device holds up no other."""

    def __init__(self, endpoint: Endpoint) -> None:
        self._endpoint = endpoint
        self._task: asyncio.Task[None] | None = None
        self._written_at = -math.inf
        self.written_kw: float | None = None
        self.fault: str | None = None  # of the last write

    @property
    def started(self) -> bool:
        return self._task is not None

    def want(self, now: float, power_kw: float) -> None:
        """Start a write if one is due. Call it again and again: nothing is queued."""
        endpoint = self._endpoint
        power_kw = endpoint.settings.allowed_kw(power_kw)
        if self.fault:
            wait_s = RETRY_S
        else:
            wait_s = endpoint.refresh_s if power_kw == self.written_kw else 0.0
        due = abs(now - self._written_at) >= max(wait_s, endpoint.min_interval_s)
        if due and (self._task is None or self._task.done()):
            self._written_at, self.written_kw = now, power_kw
            self._task = asyncio.create_task(self._write(power_kw))

    def forget(self) -> None:
        """The device may have lost its command, so the next one counts as a change."""
        self.written_kw = None

    async def release(self) -> None:
        """Hand back a device that has been written to."""
        if self._task is None:
            return
        self._task.cancel()
        await asyncio.wait([self._task])
        try:
            async with asyncio.timeout(RELEASE_S):
                await self._endpoint.release()
        except (DeviceError, TimeoutError) as error:
            cause = str(error) or "no answer"
            log.warning("release_failed", device=self._endpoint.settings.id, cause=cause)

    async def _write(self, power_kw: float) -> None:
        try:
            await self._endpoint.command(power_kw)
        except DeviceError as error:
            if str(error) != self.fault:
                log.warning("command_failed", device=self._endpoint.settings.id, cause=str(error))
            self.fault = str(error)
        else:
            self.fault = None
