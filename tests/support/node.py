"""A script of `charger/` as a Node.js process, which prints an event a line."""

import contextlib
import json
import os
import shutil
import subprocess
import threading
from pathlib import Path

import pytest

FOLDER = Path(__file__).parent / "charger"


class Script:
    def __init__(self, process):
        self.process, self.heard = process, []

    def do(self, line):
        print(line, file=self.process.stdin, flush=True)

    def events(self, *names):
        return [event for event in list(self.heard) if event["event"] in names]


@contextlib.contextmanager
def node(name, options, kind):
    """Gives a `kind` of `Script`. No message that it was sent may have broken the schemas."""
    if not (shutil.which("node") and (FOLDER / "node_modules").exists()):
        cause = "ocpp-rpc is not installed: install Node.js and run `make test`"
        (pytest.fail if os.environ.get("CI") else pytest.skip)(cause)
    command, pipe = ["node", FOLDER / name, json.dumps(options)], subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True) as process:
        script = kind(process)

        def listen():
            for line in process.stdout:
                script.heard.append(json.loads(line))

        reader = threading.Thread(target=listen)
        reader.start()
        try:
            yield script
        finally:
            process.kill()
            reader.join()
    assert script.events("invalid") == []
