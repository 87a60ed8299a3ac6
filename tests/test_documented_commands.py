"""Every `regfleet ...` line in the documents and in deploy/ is really started.

Each runs in a folder of its own, forked from one warm interpreter. Its addresses and absolute paths
are replaced, and the files that it names are made up. A command that is not known here must exit 0.
"""

import contextlib
import gc
import importlib
import itertools
import json
import math
import multiprocessing
import os
import re
import select
import shlex
import shutil
import signal
import socket
import subprocess
import sys
from datetime import UTC, date, datetime, timedelta
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import yaml

from regfleet.cli import COMMANDS, main
from regfleet.daemon.store.interface import LogMinute, Records
from regfleet.daemon.store.sqlite import SqliteStore
from regfleet.demo.broker import LOOPBACK, child_broker, free_port
from regfleet.gateways.sim.fleet import SimFleet
from regfleet.models.compiled import load_kernels
from regfleet.portal.links import Links
from tests.support.brokers import mosquitto
from tests.support.peer import eventually
from tests.support.postgres import PASSWORD

ROOT = Path(__file__).parents[1]
INTERRUPTED = 130
STOPPED_WITH = dict.fromkeys(("run", "gateway", "bridge", "replay", "portal"), 0)
STOPPED_WITH |= dict.fromkeys(("qualify", "check-device"), INTERRUPTED)
# These ask a daemon, which has no fleet and no signal here, and so may fail them with these words.
ASKING = {
    "status": "",
    "pause": "(?!)",
    "resume": "(?!)",
    "acknowledge": "(?!)",
    "award": "(?!)",
    "rebid": "No gate is open",
    "device": "No device .* is connected",
}
# A daemon has no tariff or prices here, and rightly logs that as an error.
NOT_SET_UP = re.compile(r'.*"kind": "no_(?:tariff|prices)".*')
SHRUNK_BY = {
    "backtest": "--days 1 --devices 20",
    "compare": "--days 1 --devices 20 --jobs 1",
    "sweep": "--days 1 --devices 20 --jobs 1",
    "demo": "--devices 20",
    "--simulate": "",
}
SIMULATED_STEPS = 2  # after which a long computation is interrupted
LOWEST_FREE_PORT = 20_000  # above every default port

# Finding the lines

FENCE = re.compile(r"^ *```.*?^ *```", re.MULTILINE | re.DOTALL)
CALL = re.compile(
    rf"(?:^\s*|[$;|&] +|exec |ExecStart=)(?:\S*/)?regfleet +([^=\s].*)"
    rf"|\sregfleet +((?:{'|'.join(COMMANDS)})\b.*)"
)
OPTIONAL = re.compile(r" *\[[^]]*\]")


def in_script(text):
    for line in text.replace("\\\n", " ").splitlines():
        if call := CALL.search(line):
            yield " ".join(re.split(r" (?:#|[|;&>](?![^[]*\]))", call[1] or call[2])[0].split())


def in_document(text):
    for block in FENCE.findall(text):
        if not block.lstrip().startswith("```text"):  # which is output
            yield from in_script(block)
    prose = FENCE.sub("", text)
    yield from in_script("\n".join(re.findall(r"^ {4,}regfleet .*", prose, re.MULTILINE)))
    prose = " ".join(prose.split())
    for line in re.findall(r"`regfleet ([^`]+)`", prose):
        yield f"{line} --help" if line in COMMANDS else line  # a name alone is no command line
    for flag, names in re.findall(
        r"`(--[^`]+)`[^`.|]* in ((?:`[a-z -]+`(?:,| and| or)? ?)+)", prose
    ):
        for name in re.findall(r"`(?:regfleet )?(.+?)`", names):
            if name.split()[0] in COMMANDS:
                yield f"{name} {flag}"


def in_deploy():
    for unit in ROOT.glob("deploy/**/*.service"):
        yield from in_script(unit.read_text().replace("%i", "mqtt"))
    for words in re.findall(r"^CMD (.*)", (ROOT / "deploy/Dockerfile").read_text(), re.MULTILINE):
        yield shlex.join(json.loads(words))
    for service in yaml.safe_load((ROOT / "deploy/compose.yaml").read_text())["services"].values():
        if "entrypoint" in service:
            yield from in_script("\n".join(service.get("command", [])))
        elif "build" in service and "command" in service:
            yield shlex.join(service["command"])


def documented():
    documents = [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]
    lines = {*in_deploy(), *(line for file in documents for line in in_document(file.read_text()))}
    own_mix = "--behaviour examples/home-chargers.toml"
    return sorted(lines | {line.replace("--realistic", own_mix) for line in lines})


# Making up the files

DEVICES = """name = "depot"
[[devices]]
id = "bay-1"
mapping = "openevse"
params = { base = "openevse-55ad" }
max_amps = 32
"""
BATTERIES = """name = "cellar"
[[devices]]
id = "hybrid"
mapping = "fox-ess-h3"
host = "{host}"
port = {port}
max_charge_kw = 5
"""


def table(header, rows):
    return "\n".join([header, *rows, ""])


def made_up(role, start):
    """The text of an input file. Its role is the option that names it, or else the command."""
    days = [start + timedelta(n) for n in range(-8, 3)]
    wave = [(1_780_002_000 + 2 * n, round(math.sin(n / 50), 3)) for n in range(7200)]
    match role:
        case "--signal" | "--history" | "replay" | "inspect":
            return table("time,signal", (f"{ts},{value}" for ts, value in wave))
        case "--hz":
            return table("time,frequency_hz", (f"{ts},{50 + value / 20:.4f}" for ts, value in wave))
        case "score":
            rows = (f"{ts},{value},{value},1" for ts, value in wave)
            return table("time,signal_mw,response_mw,assigned_mw", rows)
        case "award":
            guide = (ROOT / "docs/how-to/going-live.md").read_text()
            rows = re.search(r"```csv\n(start,.*?)```", guide, re.S)[1]
            # A daemon that subscribes late drops a retained award of the past, and does not answer.
            return re.sub(r"\d{4}-\d\d-\d\d", f"{datetime.now(UTC) + timedelta(7):%F}", rows)
        case "reconcile":
            return table("time,assigned_mw,score,credit", [f"{start} 12:00,0,1,0"])
        case "--prices":
            rows = (f"{day} {hour:02}:00,30,20,2" for day in days for hour in range(24))
            return table("time,energy_rt,capability,performance", rows)
        case "--sessions":
            rows = (f"{day} 18:00,{day + timedelta(1)} 07:00,12,{n}" for day in days for n in "ab")
            return table("arrival,departure,energy_kwh,driver", rows)
        case "--tariff":
            return (ROOT / "examples/tariff-time-of-use.toml").read_text()
        case "--sites":
            return table("site,import_kw", ["home,14"])
        case "--load":
            rows = (f"{day} {hour:02}:00,home,1.5" for day in days for hour in range(24))
            return table("time,site,load_kw", rows)
        case "--behaviour":
            return (ROOT / "examples/home-chargers.toml").read_text()
    return None


def localised(line, folder, site):
    """The words of a line, fit to run in `folder`, where this puts the files that they name."""
    words = shlex.split(OPTIONAL.sub("", line).replace("KIND", "mqtt").replace("*", "any"))
    start = date.fromisoformat(dict(itertools.pairwise(words)).get("--start", "2026-07-01"))
    secure = "mqtts://" in line or "/etc/regfleet/" in line
    addresses = {"--broker": site.tls_url if secure else site.url, "--http-port": str(free_port())}
    role = command = words[0]
    for place, word in enumerate(words[1:], 1):
        if word.startswith("-"):
            role = word
        elif role in addresses:
            words[place] = addresses[role]
        elif role == "--state-dir" or word == "FILE" or re.search(r"\.[a-z]+$", word):
            file = folder / word.lstrip("/")
            words[place] = str(file)
            file.parent.mkdir(parents=True, exist_ok=True)
            if word.startswith("/etc/regfleet/"):
                shutil.copytree(site.login, file.parent, dirs_exist_ok=True)
                shutil.copy(ROOT / "deploy/systemd" / file.name, file)
            elif words[:2] == ["bridge", "frequency"]:
                text = (ROOT / word).read_text().replace("meter.example", LOOPBACK)
                file.write_text(text.replace("port = 502", f"port = {site.silent_port}"))
            elif word.startswith("examples/"):
                shutil.copy(ROOT / word, file)
            elif role.startswith("--mqtt-"):
                shutil.copy(site.login / word, file)
            elif (command, role) == ("bridge", "--config"):
                shown = re.search(
                    r"```toml\n(.*?)```", (ROOT / "docs/how-to/bridge.md").read_text(), re.S
                )
                file.write_text(shown[1].replace(":20000", f":{free_port()}"))
            elif role == "--config":
                file.write_text(DEVICES if command in ("gateway", "check-device") else "")
            elif text := made_up("--hz" if "--hz" in words else role, start):
                file.write_text(text)
    return words, {f"REGFLEET_{k[2:].upper().replace('-', '_')}": v for k, v in addresses.items()}


# Running them

if "PYTEST_CURRENT_TEST" in os.environ:  # so this is the interpreter that they are forked from
    for name in COMMANDS:
        importlib.import_module(f"regfleet.cli.{name.replace('-', '_')}")
    load_kernels()
    gc.freeze()


def stay_on_loopback(event, arguments):
    if event in ("socket.connect", "socket.bind", "socket.getaddrinfo"):
        address = arguments if event == "socket.getaddrinfo" else arguments[1]
        if (event, address) == ("socket.bind", ("", 0)):  # paho's own end of a connection
            return
        if address[0] != LOOPBACK or 0 < int(address[1] or 0) < LOWEST_FREE_PORT:
            os.write(2, f"{address[:2]} is not an address of this test\n".encode())
            os._exit(99)


def child(words, folder, environment):
    os.setpgid(0, 0)
    os.chdir(folder)
    with Path("output").open("ab") as sink:
        for stream in (1, 2):
            os.dup2(sink.fileno(), stream)
    for name in [name for name in os.environ if name.startswith("REGFLEET_")]:
        del os.environ[name]
    os.environ.update(environment)
    signal.signal(signal.SIGHUP, signal.SIG_DFL)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    sys.addaudithook(stay_on_loopback)
    if words[0] in SHRUNK_BY or "--simulate" in words:
        steps, advance = itertools.count(), SimFleet.advance

        def advance_until_interrupted(fleet, now):
            if next(steps) == SIMULATED_STEPS:
                signal.raise_signal(signal.SIGINT)
            return advance(fleet, now)

        SimFleet.advance = advance_until_interrupted
    sys.exit(main(words))


class Started:
    def __init__(self, process, output):
        self.process, self.output = process, output

    def says(self, text):
        eventually(lambda: text in self.output.read_text() or not self.process.is_alive(), text)
        assert self.process.is_alive(), f"it ended before {text}"

    def exit_code(self):
        eventually(lambda: not self.process.is_alive(), "its end")
        assert not re.search('Traceback|["[]error', NOT_SET_UP.sub("", self.output.read_text()))
        return self.process.exitcode


@contextlib.contextmanager
def started(words, folder, environment):
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__])
    (output := folder / "output").write_text("")
    process = context.Process(target=child, args=(words, folder, environment))
    process.start()
    try:
        yield Started(process, output)
    finally:
        if process.is_alive():
            os.killpg(process.pid, signal.SIGKILL)
        process.join()
        print(output.read_text())  # shown when the test fails


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    login, port, tls_port = tmp_path_factory.mktemp("login"), free_port(), free_port()
    certificate = (
        "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test"
        f" -addext subjectAltName=IP:{LOOPBACK} -keyout ca.key -out ca.crt"
    )
    subprocess.run(certificate.split(), cwd=login, check=True, capture_output=True)
    for user in ("daemon", "market", "portal"):
        (login / f"{user}.password").write_text("any\n")
    for part in ("crt", "key"):
        shutil.copy(login / f"ca.{part}", login / f"mqtt.{part}")
    config = (
        f"user {login.owner()}\nallow_anonymous true\nlistener {port} {LOOPBACK}\n"
        f"listener {tls_port} {LOOPBACK}\ncertfile {login}/ca.crt\nkeyfile {login}/ca.key\n"
    )
    with (
        child_broker([mosquitto(), "-c"], config, port) as broker,
        socket.create_server((LOOPBACK, 0)) as silent,
    ):
        yield SimpleNamespace(
            login=login,
            url=str(broker),
            tls_url=f"mqtts://{LOOPBACK}:{tls_port}",
            silent_port=silent.getsockname()[1],
        )


@contextlib.contextmanager
def running_daemon(folder, environment):
    folder.mkdir(exist_ok=True)
    with started(["run"], folder, environment) as daemon:
        daemon.says("broker_connected")
        daemon.says("http_listening")
        yield
        daemon.process.terminate()
        assert daemon.exit_code() == 0


@pytest.fixture(scope="module")
def records(site, tmp_path_factory):
    """The state folder that a daemon has left."""
    folder = tmp_path_factory.mktemp("records")
    with running_daemon(folder, {"REGFLEET_BROKER": site.url, "REGFLEET_HTTP_PORT": "0"}):
        return folder / "regfleet-state"


def provide_store(words, folder, environment, request):
    options = dict(itertools.pairwise(words))
    state, source = environment["REGFLEET_STATE_DIR"], request.getfixturevalue("records")
    if options.get("--to") == "sqlite":
        fill = ["store", "move", "--to", "postgres", "--store-url", options["--store-url"]]
        shutil.copytree(source, state)
        with started(fill, folder, environment) as filling:
            assert filling.exit_code() == 0
    else:
        shutil.copytree(source, options.get("--state-dir", state))


@pytest.mark.parametrize("line", documented(), ids=lambda line: line[:80])
def test_a_documented_command_runs(line, site, tmp_path, request):
    words, environment = localised(line, tmp_path, site)
    environment |= {"REGFLEET_PREFIX": tmp_path.name, "REGFLEET_STATE_DIR": str(tmp_path / "state")}
    command = "help" if {"-h", "--help"} & set(words) else words[0]
    command = "--simulate" if "--simulate" in words else command
    command = "check" if "--check" in words else command
    if "--store-url" in words:
        words[words.index("--store-url") + 1] = (
            request.getfixturevalue("postgres").new_database().url
        )
        environment["REGFLEET_STORE_PASSWORD"] = PASSWORD
    assert not {"--cluster", "--url"} & set(words), "this test has nothing to put in that address"
    assert not any(re.match(r"--.*=", word) for word in words), "write it as --option VALUE"
    if command in ("statement", "reconcile", "offers", "store"):
        provide_store(words, tmp_path, environment, request)
    if command == "portal" and words[1] in ("link", "list", "withdraw"):
        command, options = "links", dict(itertools.pairwise(words))
        with Links.open(tmp_path / options.get("--links", "links.sqlite")) as links:
            links.add((options.get("--driver", "a/b"),))
    if command == "logs":
        start = datetime.fromisoformat(f"{words[words.index('--start') + 1]}T12:00Z").timestamp()
        minute = LogMinute(start, ("fcr-d-up",), np.array([[start, 50, *[0] * 11]]))
        with SqliteStore.open(tmp_path / "state") as store:
            store.write(Records(logs={"a": minute}))
    words += SHRUNK_BY.get(command, "").split()
    with contextlib.ExitStack() as stack:
        if command in ASKING:
            stack.enter_context(running_daemon(tmp_path / "daemon", environment))
        if words[1:2] == ["modbus"] and "--config" in words:
            battery = stack.enter_context(socket.create_server((LOOPBACK, 0)))
            settings = BATTERIES.format(host=LOOPBACK, port=battery.getsockname()[1])
            Path(words[words.index("--config") + 1]).write_text(settings)
        it = stack.enter_context(started(words, tmp_path, environment))
        if command in STOPPED_WITH:
            if words[:2] == ["check-device", "modbus"]:  # which uses no broker
                eventually(lambda: select.select([battery], [], [], 0)[0], "a connection")
            else:
                it.says("broker_connected")
            os.kill(it.process.pid, signal.SIGHUP)
            reloads = command in ("run", "gateway") and words[1:2] != ["sim"]
            it.says("settings_reloaded" if reloads else "sighup_ignored")
            it.process.terminate()
        usual = INTERRUPTED if command in SHRUNK_BY else STOPPED_WITH.get(command, 0)
        code = it.exit_code()
        assert code == usual or (code == 1 and re.search(ASKING[command], it.output.read_text()))


@pytest.mark.parametrize("line", [line for line in documented() if OPTIONAL.search(line)])
def test_the_options_of_a_synopsis_exist(line, capsys):
    with pytest.raises(SystemExit):
        main([*itertools.takewhile(re.compile(r"[a-z][a-z-]*").fullmatch, line.split()), "--help"])
    assert set(re.findall(r"--[\w-]+", line)) <= set(
        re.findall(r"--[\w-]+", capsys.readouterr().out)
    )


def test_each_way_to_write_a_command_is_found():
    text = """
```sh
regfleet misspelt --a \\
    --b 2    # a comment
useradd --home-dir /var/lib/regfleet regfleet
docker run -v regfleet:/data regfleet run --c
cd x && /opt/bin/regfleet offers > file
```

    regfleet inspect FILE [--json]

See `regfleet score` and `regfleet run --d`. `--e` selects it in `demo` and
`gateway sim`.
"""
    assert list(in_document(text)) == [
        *("misspelt --a --b 2", "run --c", "offers", "inspect FILE [--json]"),
        *("score --help", "run --d", "demo --e", "gateway sim --e"),
    ]
    assert {"run", "replay signal.csv --loop", "run --config /etc/regfleet/regfleet.toml"} <= set(
        in_deploy()
    )
