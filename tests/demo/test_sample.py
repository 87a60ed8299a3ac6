"""The files that the tutorial practises on."""

import re
from pathlib import Path

from regfleet.cli import main
from regfleet.demo.broker import child_broker, free_port, nats_server
from regfleet.demo.sample import BROKER_PORT, HTTP_PORT

TUTORIAL = (Path(__file__).parents[2] / "docs/tutorial.md").read_text()


def test_the_export_reads_as_the_tutorial_shows(tmp_path, capsys):
    assert main(["sample", str(tmp_path)]) == 0
    assert main(["inspect", str(tmp_path / "sessions.csv")]) == 0
    shown = re.search(r"```text\n(sessions from .*?)\.\.\.", TUTORIAL, re.DOTALL)[1]
    assert shown in capsys.readouterr().out


def test_the_commands_that_it_prints_work(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    main(["sample", "."])
    inspect, backtest = map(str.split, re.findall(r"  regfleet (.*)", capsys.readouterr().out))
    assert main(inspect) == 0
    assert main([*backtest, "--strategy", "timer"]) == 0  # which is quick
    assert "the tariff tariff.toml" in " ".join(capsys.readouterr().out.split())


def test_the_settings_pass_their_check_on_the_sample_broker(tmp_path, capsys):
    main(["sample", str(tmp_path)])
    port = free_port()
    broker, settings = (
        (tmp_path / name).read_text().replace(str(BROKER_PORT), str(port))
        for name in ("broker.conf", "regfleet.toml")
    )
    (tmp_path / "regfleet.toml").write_text(settings)
    with child_broker([nats_server(), "--config"], broker, port):
        assert main(["run", "--config", str(tmp_path / "regfleet.toml"), "--check"]) == 0
    assert f"127.0.0.1:{port}" in capsys.readouterr().out


def test_the_tutorial_names_the_ports_of_the_files():
    assert set(map(int, re.findall(r"127\.0\.0\.1:(\d+)", TUTORIAL))) == {BROKER_PORT, HTTP_PORT}


def test_a_file_of_the_users_own_is_never_replaced(tmp_path, capsys):
    (tmp_path / "market.toml").write_text("mine")
    assert main(["sample", str(tmp_path)]) == 2
    assert "already has market.toml" in capsys.readouterr().err
    assert {file.name: file.read_text() for file in tmp_path.iterdir()} == {"market.toml": "mine"}


def test_the_examples_are_copied_whole(tmp_path):
    assert main(["sample", "--examples", str(tmp_path)]) == 0
    copied, own = (
        {file.name: file.read_bytes() for file in folder.iterdir()}
        for folder in (tmp_path, Path(__file__).parents[2] / "examples")
    )
    assert copied == own
