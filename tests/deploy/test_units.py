"""The systemd unit and the compose file, as far as they can be run without their engines."""

import contextlib
import getpass
import json
import os
import re
import shutil
import sys
from pathlib import Path

import pytest
import yaml

from regfleet.daemon.host.config import load_config
from regfleet.demo.broker import free_port
from tests.deploy.tools import DEPLOY, passes, running, tool
from tests.support.brokers import mosquitto
from tests.support.peer import eventually
from tests.support.processes import get

BIN = Path(sys.executable).parent
UNIT = (DEPLOY / "systemd/regfleet.service").read_text()
SERVICES = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]


@pytest.mark.parametrize(
    "name",
    [
        "regfleet.service",
        "regfleet-bridge.service",
        "regfleet-gateway@.service",
        "regfleet-portal.service",
    ],
)
def test_a_unit_verifies_and_is_hardened(name, tmp_path):
    analyze, unit = tool("systemd-analyze"), tmp_path / name
    text = (DEPLOY / "systemd" / name).read_text()
    unit.write_text(text.replace("/opt/regfleet/bin", str(BIN)))  # the program has to exist
    passes(analyze, "verify", "--recursive-errors=no", unit)
    passes(analyze, "security", "--offline=true", "--threshold=20", unit)


def test_the_sample_settings_fit_the_unit():
    config = load_config(DEPLOY / "systemd/regfleet.toml", {}, {})
    settings = dict(re.findall(r"^(\w+)=(.*)$", UNIT, re.M))
    assert config.state_dir == f"/var/lib/{settings['StateDirectory']}"
    first_tick_s = config.warm_up_s + config.signal.period_s
    assert 2 * first_tick_s < float(settings["WatchdogSec"]) < config.control.setpoint_ttl_s


def test_the_compose_file_fits_its_schema_and_stays_on_loopback():
    schema = ("--builtin-schema", "vendor.compose-spec")
    passes(sys.executable, "-m", "check_jsonschema", *schema, DEPLOY / "compose.yaml")
    ports = [port for service in SERVICES.values() for port in service.get("ports", ())]
    assert {port.split(":")[0] for port in ports} == {"127.0.0.1"}
    mounts = [mount for service in SERVICES.values() for mount in service["volumes"]]
    folders = [DEPLOY / mount.split(":")[0] for mount in mounts if mount.startswith(".")]
    assert [folder for folder in folders if not folder.is_dir()] == []


@pytest.mark.timeout(600)
def test_the_compose_services_work_together_as_plain_processes(tmp_path):
    """Each service's own command and variables, with its mounts turned into folders."""
    path = os.pathsep.join([str(BIN), str(Path(mosquitto()).parent), os.environ["PATH"]])
    tool("openssl")
    ports, http_port = {"8883": free_port(), "8884": free_port()}, free_port()
    volumes = {"./compose": DEPLOY / "compose", "./mosquitto": tmp_path / "shipped"}
    for source, target in (mount.split(":")[:2] for mount in SERVICES["secrets"]["volumes"]):
        volumes.setdefault(source, tmp_path / target.lstrip("/")).mkdir(parents=True, exist_ok=True)

    def localised(name, text):
        mounts = (mount.split(":")[:2] for mount in SERVICES[name]["volumes"])
        places = {target: volumes.get(source, tmp_path) for source, target in mounts}
        places |= {"/tmp": tmp_path, "mosquitto:8883": f"localhost:{ports['8883']}"}
        return re.sub("|".join(places), lambda found: str(places[found[0]]), text)

    def start(name, **more):
        service = SERVICES[name]
        command = [*service.get("entrypoint", ["regfleet"]), *service["command"]]
        variables = {k: localised(name, v) for k, v in service.get("environment", {}).items()}
        environment = os.environ | variables | more | {"PATH": path}
        return running(*(localised(name, part) for part in command), env=environment, cwd=tmp_path)

    make_secrets = ("sh", DEPLOY / "compose/make-secrets.sh", tmp_path / "secrets")
    passes(*make_secrets)
    logins = (volumes["broker-config"] / "logins").read_text()
    passes(*make_secrets)
    assert (volumes["broker-config"] / "logins").read_text() == logins

    conf = shutil.copytree(DEPLOY / "mosquitto", volumes["./mosquitto"]) / "mosquitto.conf"
    text = localised("mosquitto", conf.read_text())
    text = re.sub(r"listener (\d+)", lambda found: f"listener {ports[found[1]]} 127.0.0.1", text)
    conf.write_text(f"user {getpass.getuser()}\n{text}")

    def working():
        assert [process.args for process in processes if process.poll() is not None] == []
        code, text = get(http_port, "/api/status")
        status = json.loads(text) if code == 200 else None
        heard = status and sum(status["devices"].values()) > status["devices"]["waiting"]
        return heard and status["signal_age_s"] is not None and status["level"] != "fault"

    with contextlib.ExitStack() as stack:
        daemon = start("daemon", REGFLEET_HTTP_PORT=str(http_port), REGFLEET_WARM_UP_S="600")
        services = (start("mosquitto"), daemon, start("fleet"), start("signal"))
        processes = [stack.enter_context(service) for service in services]
        eventually(working, "the signal and the fleet to reach the daemon")
        login = {
            k: localised("operator", v) for k, v in SERVICES["operator"]["environment"].items()
        }
        passes("regfleet", "pause", "--timeout", "60", env=login | {"PATH": path})
        probe = json.loads(re.search(r"^ +CMD (.*)", (DEPLOY / "Dockerfile").read_text(), re.M)[1])
        passes(*probe, env={"PATH": path, "REGFLEET_HTTP_PORT": str(http_port)})
