"""Notices on their way. Each destination has its own queue, so none waits for another."""

import asyncio
from collections.abc import Awaitable, Callable, Iterator, Sequence
from dataclasses import dataclass

import msgspec
import structlog

from regfleet.backoff import backoff_s
from regfleet.daemon.monitoring.notifications import UNANSWERED
from regfleet.daemon.monitoring.notifications.destinations import Destination
from regfleet.daemon.monitoring.notifications.wording import Notice, joined
from regfleet.daemon.monitoring.problems import Finding

RETRY_S = (10.0, 600.0)  # first and longest
MAX_WAITING = 10

Deliver = Callable[[Destination, Notice], Awaitable[str | None]]

log = structlog.get_logger()


class Backlog(msgspec.Struct):
    notices: list[Notice] = []  # oldest first
    dropped: int = 0


@dataclass
class _Route:
    destination: Destination
    sending: asyncio.Task[None] | None = None
    failure: str | None = None
    failures: int = 0  # in a row
    failed_at: float = 0.0


class Outbox:
    def __init__(
        self,
        deliver: Deliver,
        clock: Callable[[], float],
        backlogs: dict[str, Backlog],
        save: Callable[[], None],
    ) -> None:
        """`backlogs` are by each destination's mark. `save` is called after each change in them."""
        self.backlogs, self._save = backlogs, save
        self._deliver, self._clock = deliver, clock
        self._routes: dict[str, _Route] = {}
        self._tasks: set[asyncio.Task[None]] = set()

    def address(self, destinations: Sequence[Destination]) -> None:
        """A new URL gets what waited for one that has gone, since it is likely that one mended."""
        before, self._routes = self._routes, {}
        for destination in destinations:
            route = before.pop(destination.mark, None) or _Route(destination)
            route.destination, route.failures = destination, 0
            self._routes[destination.mark] = route
        for route in before.values():
            if route.sending:
                route.sending.cancel()
        left = [self.backlogs.pop(mark) for mark in self.backlogs.keys() - self._routes.keys()]
        longest = max(left, key=lambda backlog: len(backlog.notices), default=Backlog())
        for mark in self._routes:
            self.backlogs.setdefault(mark, Backlog(list(longest.notices), longest.dropped))
        if left:
            self._save()

    def post(self, notice: Notice) -> None:
        for mark, route in self._routes.items():
            backlog = self.backlogs[mark]
            backlog.notices.append(notice)
            if not route.sending:  # which counts on the ones that it took to stay in place
                backlog.dropped += len(backlog.notices[:-MAX_WAITING])
                del backlog.notices[:-MAX_WAITING]
        self._save()

    def send_due(self) -> None:
        """Start the deliveries whose turn it is, and wait for none."""
        now = self._clock()
        for mark, route in self._routes.items():
            wait_s = route.failures and backoff_s(route.failures, *RETRY_S)
            ready = not route.sending and now - route.failed_at >= wait_s
            if ready and route.destination.service and self.backlogs[mark].notices:
                route.sending = asyncio.create_task(self._send(route, self.backlogs[mark]))
                self._tasks.add(route.sending)
                route.sending.add_done_callback(self._tasks.discard)

    async def close(self) -> None:
        """What has not been delivered stays in `backlogs`."""
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def findings(self) -> Iterator[Finding]:
        for route in self._routes.values():
            if route.failure:
                cause = f"a message may not have reached {route.destination}: {route.failure}"
                yield Finding("notification_failing", cause, f"line {route.destination.line}")

    async def _send(self, route: _Route, backlog: Backlog) -> None:
        taken, notice = len(backlog.notices), joined(backlog.notices, backlog.dropped)
        try:
            route.failure = await self._deliver(route.destination, notice)
        finally:
            route.sending = None
        if route.failure not in (None, UNANSWERED):
            route.failed_at = self._clock()
            route.failures += 1
        else:
            del backlog.notices[:taken]
            backlog.dropped, route.failures = 0, 0
            self._save()
            log.info("notification_sent", to=str(route.destination), title=notice.title)
