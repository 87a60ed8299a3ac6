"""The Modbus server in `modbus_server/`, as a Node.js process."""

import contextlib
import json
import os
import shutil
import subprocess
from pathlib import Path

import pytest

from regfleet.demo.broker import free_port

FOLDER = Path(__file__).parent / "modbus_server"


class Server:
    def __init__(self, process, port):
        self._process, self.port = process, port

    def state(self, **changes):
        """Writes to the addresses in `refused` fail, and those to `ignored` are not kept."""
        print(json.dumps(changes), file=self._process.stdin, flush=True)
        return json.loads(self._process.stdout.readline())

    def put(self, unit, table, words):
        self.state(put={f"{unit} {table} {address}": word for address, word in words.items()})

    def take_writes(self):
        """Each is the unit, the function code, the address and the words."""
        writes = self.state()["writes"]
        self.state(writes=[])
        return [tuple(write) for write in writes]


@contextlib.contextmanager
def modbus_server(battery=False):
    if not (shutil.which("node") and (FOLDER / "node_modules").exists()):
        cause = "modbus-serial is not installed: install Node.js and run `make test`"
        (pytest.fail if os.environ.get("CI") else pytest.skip)(cause)
    port = free_port()
    command = ["node", FOLDER / "server.js", json.dumps({"port": port, "battery": battery})]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as node:
        try:
            server = Server(node, port)
            server.state()  # it answers once it listens
            yield server
        finally:
            node.kill()
