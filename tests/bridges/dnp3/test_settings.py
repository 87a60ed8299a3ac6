import re
import socket
import sys
from pathlib import Path

import pytest

from regfleet.bridges.dnp3.settings import read_settings
from regfleet.cli import bridge, main
from regfleet.demo.broker import free_port
from regfleet.errors import InputError
from tests.support.processes import command

ROOT = Path(__file__).parents[3]
SHOWN = re.search(r"```toml\n(.*?)```", (ROOT / "docs/how-to/bridge.md").read_text(), re.DOTALL)[1]
LISTEN = 'listen = "127.0.0.1:20000"'
TLS_FILES = 'ca_file = "a"\ncert_file = "b"\nkey_file = "c"'


def test_the_example_dials_twice_with_files_from_its_own_folder():
    links = read_settings(ROOT / "examples/bridge-dnp3.toml").links
    assert [(bool(link.dial), link.key_file) for link in links] == [
        (True, str(ROOT / "examples/site.key"))
    ] * 2


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (LISTEN, 'listen = "0.0.0.0:20000"', "needs mutual TLS: give ca_file, cert_file, key_file"),
        (LISTEN, 'dial = "pjm.example:20000"\nca_file = "a"', "give cert_file, key_file"),
        (LISTEN, f'listen = "0.0.0.0:20000"\n{TLS_FILES}', "needs peer_name"),
        (LISTEN, 'dial = "127.0.0.1.example:20000"', "needs mutual TLS"),
        (LISTEN, f'{LISTEN}\ncert_file = "a"\nkey_file = "b"', "also needs ca_file"),
        (LISTEN, f'{LISTEN}\npeer_name = "pjm"', "also needs ca_file"),
        (LISTEN, f'{LISTEN}\ndial = "127.0.0.1:20001"', "either listen or dial"),
        (LISTEN, 'listen = "127.0.0.1"', "not of the form HOST:PORT"),
        (LISTEN, 'listen = "[::1]:70000"', "not of the form HOST:PORT"),
        (LISTEN, 'dial = "a..example:20000"', "not of the form HOST:PORT"),
        (LISTEN, f'dial = "{"a" * 70}.example:20000"', "not of the form HOST:PORT"),
        ("address = 1024", "address = 1", "are both 1"),
        ("address = 1024", "address = 65535", "$.address"),
        ("address = 1024", 'address = 2\nname = "a/#"', "$.name"),
        ("index = 3", "index = 2", "power_mw and baseline_mw both have index 2"),
        ("scale = 0.001", "scale = 0", "scale is the MW of one count"),
        ("[inputs]", "[timing]\nlink_silent_s = 1\n[inputs]", "longer than signal_period_s"),
        ("assignment_mw", "signal_up_mw", "give either signal_mw, or"),
        ("signal_mw", "signal_up_mw", "an assignment for down needs signal_down_mw"),
        ("assignment_mw", "assignment_up_mw", "capability_mw is the smaller side"),
        ("[inputs]", "assignment_up_mw = { index = 2, scale = 1 }\n[inputs]", "does not go with"),
        ("power_mw", "power_kw", "unknown field `power_kw`"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(old, new, cause, tmp_path):
    (file := tmp_path / "bridge.toml").write_text(SHOWN.replace(old, new))
    with pytest.raises(InputError, match=re.escape(cause)):
        read_settings(file)


def test_a_missing_extra_is_named(monkeypatch, capsys, tmp_path):
    monkeypatch.setitem(sys.modules, "py1815", None)
    monkeypatch.setattr(bridge, "run_until_stopped", pytest.fail)
    assert main(["bridge", "dnp3", "--config", str(tmp_path / "none.toml")]) == 2
    assert "pip install 'regfleet[dnp3]'" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("files", "cause"),
    [("", "cannot listen on"), (TLS_FILES, "a: No such")],
)
def test_a_port_in_use_or_a_missing_certificate_stops_the_start(files, cause, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        link = f'listen = "127.0.0.1:{taken.getsockname()[1]}"\n{files}'
        (file := tmp_path / "bridge.toml").write_text(SHOWN.replace(LISTEN, link))
        broker = f"mqtt://127.0.0.1:{free_port()}"
        result = command("bridge", "dnp3", "--config", file, "--broker", broker)
    assert result.returncode == 2
    assert cause in result.stderr
