"""The real portal on loopback, in front of a daemon on a virtual clock."""

import asyncio
import contextlib
import http.client
import re
import threading
from urllib.parse import urlencode, urlsplit

from regfleet import protocol
from regfleet.portal.asking import Asker
from regfleet.portal.links import Links
from regfleet.portal.server import Portal, serve
from regfleet.transport import Message


class Wire:
    """In a broker's place. It loses the commands that `loses` picks."""

    def __init__(self, depot):
        self.depot, self.connected, self.loses, self._tasks = depot, True, lambda _: False, []

    @contextlib.asynccontextmanager
    async def open(self, _filters, handler):
        self._handler = handler
        yield

    def post(self, topic, payload):
        if not self.loses(payload):
            self.depot.bench.daemon.receive(Message(topic, payload))
            self._tasks.append(asyncio.create_task(self._answer(f"{topic}/result")))

    async def _answer(self, topic):
        await self.depot.bench.daemon.commands.carry_out()
        for result in self.depot.bench.bus.sent.pop(topic, ()):
            self._handler(Message(topic, protocol.encode(result)))


class Rig:
    def __init__(self, depot, file):
        self.wire, self.file, self.elapsed_s = Wire(depot), file, 0.0

    def link(self, *drivers, timezone=None):
        with Links.open(self.file) as links:
            return f"{self.url}/{links.add(drivers, timezone)[1]}"


@contextlib.contextmanager
def portal(depot, folder, name="Acme Charging"):
    """Leave the depot alone during a request: it has no locks."""
    rig, ready, done = Rig(depot, folder / "links.sqlite"), threading.Event(), threading.Event()

    async def run():
        asker = Asker(rig.wire, protocol.Topics(), lambda: depot.bench.now, patience_s=0.9)
        with Links.open(rig.file) as links:
            served = serve(Portal(name, links, asker, lambda: rig.elapsed_s), "127.0.0.1", 0)
            async with asker.open(), served as rig.url:
                ready.set()
                await asyncio.to_thread(done.wait)

    (thread := threading.Thread(target=lambda: asyncio.run(run()))).start()
    try:
        assert ready.wait(60)
        yield rig
    finally:
        done.set()
        thread.join()


def fetch(link, method="GET", body=None):
    parts = urlsplit(link)
    with contextlib.closing(http.client.HTTPConnection(parts.netloc, timeout=60)) as connection:
        connection.request(method, f"{parts.path}?{parts.query}", body)
        response = connection.getresponse()
        response.text = response.read().decode()
    return response


def press(link, **form):
    """What the page is then to say, or else the status."""
    response = fetch(link, "POST", urlencode(form))
    return response.getheader("Location", "").removeprefix("?said=") or response.status


def stay_on(link):
    return re.search(r'name="stay" value="(\w+)"', fetch(link).text)[1]
