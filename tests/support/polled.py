"""A polled battery, called one step at a time."""

import asyncio
import contextlib


class Stepped:
    def __init__(self, loop, endpoint):
        self._run, self.endpoint = loop.run, endpoint

    def poll(self):
        self._run(self.endpoint.poll())
        return self.endpoint.read()

    def command(self, power_kw):
        self._run(self.endpoint.command(power_kw))

    def release(self):
        self._run(self.endpoint.release())


@contextlib.contextmanager
def stepping():
    """Gives a function that wraps an endpoint."""
    endpoints = []
    with asyncio.Runner() as loop:

        def step(endpoint):
            endpoints.append(endpoint)
            return Stepped(loop, endpoint)

        yield step
        for endpoint in endpoints:
            endpoint.unit.connection.close()
