"""Commanding one device: no sooner and no more often than it allows, and until it shows it."""

import asyncio
import math

import structlog

from regfleet.backoff import backoff_s
from regfleet.gateways.adapter import AwayError, DeviceError, Endpoint, Memory, Mindful

RETRY_S = (2.0, 30.0)  # first and longest
SHOW_S = 10.0  # within which a device that can show a command must
FALL_BACK_AT = 2  # failures in a row
FORGIVEN_S = 120.0  # without a failure, after which the next is retried promptly again
RELEASE_S = 10.0
SLOW_S = 30.0  # from this wait between commands, a restart could cut it short

log = structlog.get_logger()


class Writer:
    """Each write is a task of its own, so a slow device holds up no other.

    A command that is refused, never shown or undone is tried again at growing intervals. Between
    the tries the device is put at its safe power, or else handed back, since what it holds
    meanwhile is an older command.
    """

    def __init__(self, endpoint: Endpoint) -> None:
        self._endpoint = endpoint
        self._memory = endpoint.memory if isinstance(endpoint, Mindful) else Memory()
        self._task: asyncio.Task[None] | None = None
        self._now = self._failed_at = -math.inf
        self._written_at = self._memory.written_at or -math.inf
        self._failed_kw = 0.0
        self._failures = self._strikes = 0  # in a row, and lately
        self._fallbacks = 0  # tried since the last failure: the safe power, then a release
        self._shown = False
        self._unshown_since: float | None = None
        self.written_kw: float | None = None
        self.calm_s = 0.0  # after the last `want`, for which wanting the same would do nothing
        self.fault: str | None = None  # until a command that was wanted succeeds

    @property
    def started(self) -> bool:
        return self._task is not None

    def want(
        self, now: float, power_kw: float, shown: bool | None = None, safe_kw: float | None = None
    ) -> None:
        """Start a write if one is due. Call it again and again: nothing is queued.

        `shown` is whether the device shows the last command, where it can say.
        """
        endpoint, self._now, self.calm_s = self._endpoint, now, 0.0
        if self._task and not self._task.done():
            return
        self._watch(now, shown)
        power_kw, idle_s = endpoint.settings.allowed_kw(power_kw), abs(now - self._written_at)
        lasts = shown and math.isinf(endpoint.lapse_s)
        if power_kw == self.written_kw:
            self.calm_s = math.inf if lasts else endpoint.refresh_s - idle_s
        if idle_s < endpoint.min_interval_s:
            return
        if self._backing_off(now, power_kw):
            if safe_kw is not None and self._failures >= FALL_BACK_AT:
                self._fall_back(endpoint.settings.allowed_kw(safe_kw))
        elif self.calm_s <= 0:
            self._start(power_kw, wanted=True)

    def forget(self) -> None:
        """The device may have lost its command, so the next one counts as a change."""
        self.written_kw, self._unshown_since, self._failed_at = None, None, -math.inf
        self.fault = None

    async def release(self) -> None:
        """Hand back a device that has been written to, in this run or by one that was killed."""
        if self._task:
            self._task.cancel()
            await asyncio.wait([self._task])
        if self._task or self._memory.found:
            await self._release()

    def _watch(self, now: float, shown: bool | None) -> None:
        if self.written_kw is None or shown is None or self._fallbacks:
            self._unshown_since = None
        elif shown:
            self._shown, self._unshown_since = True, None
            self._succeeded()
        elif self._shown:
            self._fail(self.written_kw, "something else has changed its setting")
        elif self._unshown_since is None:
            self._unshown_since = now
        elif abs(now - self._unshown_since) >= SHOW_S:
            self._fail(self.written_kw, f"it has not shown the command in {SHOW_S:g} s")

    def _backing_off(self, now: float, power_kw: float) -> bool:
        """A device that refuses to charge may well discharge, so only that way has to wait."""
        wait_s = backoff_s(self._strikes, *RETRY_S)
        same_way = _sign(power_kw) == _sign(self._failed_kw)
        return self._failures > 0 and same_way and abs(now - self._failed_at) < wait_s

    def _fall_back(self, safe_kw: float) -> None:
        # Handed back, a charger goes to its rating, which its site may not bear.
        free = not self._endpoint.vehicle or safe_kw >= self._endpoint.settings.rating_kw - 1e-6
        if self._fallbacks == 0 and safe_kw != self._failed_kw:
            self._fallbacks = 1
            self._start(safe_kw, wanted=False)
        elif self._fallbacks < 2 and self.written_kw is None and free:
            self._fallbacks = 2
            self._note_write()
            self._task = asyncio.create_task(self._release())

    def _start(self, power_kw: float, *, wanted: bool) -> None:
        self._shown &= power_kw == self.written_kw
        self.written_kw = power_kw
        self._note_write()
        self._fallbacks *= not wanted
        self._task = asyncio.create_task(self._write(power_kw, wanted))

    def _note_write(self) -> None:
        self._written_at = self._now
        self._memory.written_at = self._now if self._endpoint.min_interval_s >= SLOW_S else None

    async def _write(self, power_kw: float, wanted: bool) -> None:
        try:
            await self._endpoint.command(power_kw)
        except AwayError as error:
            # It is no news, it has not used the device's turn, and no fallback would arrive.
            self.fault, self._written_at, self._failures = str(error), -math.inf, 0
            self._fail(power_kw, self.fault)
        except DeviceError as error:
            self.written_kw = None
            if wanted:
                self._fail(power_kw, str(error))
        else:
            if wanted and self._endpoint.read().command_shown is None:
                self._succeeded()

    async def _release(self) -> None:
        try:
            async with asyncio.timeout(RELEASE_S):
                await self._endpoint.release()
        except (DeviceError, TimeoutError) as error:
            cause = str(error) or "no answer"
            log.warning("release_failed", device=self._endpoint.settings.id, cause=cause)

    def _succeeded(self) -> None:
        self.fault, self._failures = None, 0

    def _fail(self, power_kw: float, cause: str) -> None:
        if cause != self.fault:
            log.warning("command_failed", device=self._endpoint.settings.id, cause=cause)
        self._strikes = 1 + self._strikes * (abs(self._now - self._failed_at) < FORGIVEN_S)
        self.fault, self._failures = cause, self._failures + 1
        self._failed_at, self._failed_kw = self._now, power_kw
        self.written_kw, self._shown, self._unshown_since = None, False, None


def _sign(power_kw: float) -> int:
    return (power_kw > 0) - (power_kw < 0)
