"""The shipped Mosquitto configuration, set up by the lines in docs/how-to/security.md."""

import contextlib
import getpass
import os
import re
import shutil
import subprocess
from pathlib import Path
from types import SimpleNamespace

from regfleet.credentials import Credentials
from regfleet.demo.broker import child_broker, free_port
from regfleet.transport import Broker
from tests.support.brokers import mosquitto

ROOT = Path(__file__).parents[2]


def add_gateway(folder, *names):
    command = ["sh", "add-gateway.sh", "acl", *names]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True)


def make_files(folder):
    for name in ("acl", "add-gateway.sh"):
        shutil.copy(ROOT / "deploy/mosquitto" / name, folder)
    script = re.search(
        r"```sh\n(.*?)```", (ROOT / "docs/how-to/security.md").read_text(), re.DOTALL
    )[1]
    environment = os.environ | {"BROKER": "localhost"}
    subprocess.run(["sh", "-ec", script], cwd=folder, env=environment, check=True)
    return folder


@contextlib.contextmanager
def shipped_broker(folder):
    program, folder = mosquitto(), make_files(folder)
    add_gateway(folder, "sim-1").check_returncode()
    (folder / "stranger.password").write_text("valid")  # a login that the ACL leaves out
    adding = ["mosquitto_passwd", "-b", "passwords", "stranger", "valid"]
    subprocess.run(adding, cwd=folder, check=True)
    ports = {"8883": free_port(), "8884": free_port()}
    config = (ROOT / "deploy/mosquitto/mosquitto.conf").read_text()
    config = re.sub(r"/mosquitto/\w+", str(folder), config)
    config = re.sub(r"listener (\d+)", lambda m: f"listener {ports[m[1]]} 127.0.0.1", config)

    def broker(user):
        ca_file = str(folder / "ca.crt")
        if user == "depot":
            files = {"cert_file": f"{folder}/depot.crt", "key_file": f"{folder}/depot.key"}
            return Broker("localhost", ports["8884"], True, Credentials(ca_file=ca_file, **files))
        credentials = Credentials(user, f"{folder}/{user}.password", ca_file)
        return Broker("localhost", ports["8883"], True, credentials)

    with child_broker([program, "-c"], f"user {getpass.getuser()}\n{config}", ports["8884"]):
        yield SimpleNamespace(folder=folder, broker=broker)
