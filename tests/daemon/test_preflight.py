"""`regfleet run --check`, against real brokers and stores."""

import contextlib
import sqlite3

import pytest

from regfleet.cli import main
from regfleet.daemon.store.postgres import PostgresStore
from regfleet.daemon.store.schema import MIGRATIONS
from regfleet.daemon.store.sqlite import FILE_NAME, SqliteStore
from regfleet.demo.broker import child_broker, free_port, nats_server
from tests.support.brokers import mosquitto, mosquitto_broker
from tests.support.energinet import mock_energinet
from tests.support.postgres import connect


@pytest.fixture(scope="module")
def broker():
    with mosquitto_broker() as running:
        yield running


@pytest.fixture
def check(tmp_path, capsys, monkeypatch):
    """Gives the exit status, and the lines of each verdict."""
    monkeypatch.setattr("regfleet.cli.run.configure_logging", lambda _: None)

    def run(broker, text="", *flags):
        (file := tmp_path / "regfleet.toml").write_text(f"state_dir = 'state'\n{text}")
        status = main(["run", "--check", "--config", str(file), "--broker", str(broker), *flags])
        lines = capsys.readouterr().out.splitlines()
        verdicts = ("ok", "warning", "fault", "unchecked")
        return status, {v: [line for line in lines if line.startswith(v)] for v in verdicts}

    return run


def test_a_sound_configuration_passes_and_nothing_is_made(check, broker, tmp_path):
    status, lines = check(broker, "offers_dir = 'out/offers'")
    assert (status, lines["fault"]) == (0, [])
    assert any("takes the login" in line for line in lines["ok"])
    assert any("may publish" in line for line in lines["unchecked"])
    assert [path.name for path in tmp_path.iterdir()] == ["regfleet.toml"]


def test_every_fault_is_reported(check, tmp_path, monkeypatch):
    monkeypatch.setenv("REGFLEET_LIMITS_DEVICES", "many")
    (tmp_path / "state").write_text("a file")
    (tmp_path / "in").mkdir()
    (tmp_path / "in/c.csv").write_text("no,prices\nin,here\n")
    text = """
        market = "gone.toml"
        bidding = {epsilon = 7, scenarioz = 3}
        signal.history = "signal.csv"
        drivers.history = "sessions.csv"
        prices = {files = ["a.csv", "b.csv"], folder = "in"}
        dataminer.enabled = true
        notify.urls_file = "urls"
    """
    port = free_port()
    status, lines = check(f"mqtt://127.0.0.1:{port}", text)
    named = (
        *("bidding.epsilon", "scenarioz", "REGFLEET_LIMITS_DEVICES", "gone.toml", "signal.csv"),
        *("sessions.csv", "a.csv", "b.csv", "c.csv", "no usable key", "urls", "not a folder"),
        f":{port}",
    )
    assert status == 2
    assert [name in line for name, line in zip(named, lines["fault"], strict=True)] == [True] * 13


def test_energinet_is_checked_against_the_market_and_is_not_asked(check, broker):
    with mock_energinet(0, 0) as mock:
        feed = f"energinet = {{enabled = true, url = '{mock.url}'}}"
        status, lines = check(broker, f"market = 'dk2'\n{feed}")
        assert (status, sum("Energinet" in line for line in lines["unchecked"])) == (0, 1)
        status, lines = check(broker, feed)
        assert (status, "such as sweden or dk2" in lines["fault"][0]) == (2, True)
    assert mock.requests == []


def test_a_misspelt_key_sends_it_to_no_other_broker_or_store(check, broker):
    status, lines = check(broker, "brokr = 'mqtt://127.0.0.1:1'")
    assert (status, len(lines["fault"])) == (2, 1)
    assert sum("mended first" in line for line in lines["unchecked"]) == 2


def test_a_refused_login_is_a_fault(check):
    port = free_port()
    config = f"listener {port} 127.0.0.1\nallow_anonymous false\n"
    with child_broker([mosquitto(), "-c"], config, port) as closed:
        status, lines = check(closed)
    assert (status, "refused the login" in lines["fault"][0]) == (2, True)


def test_a_refused_subscription_is_a_fault(check, monkeypatch):
    port = free_port()
    config = f"""
        server_name: test
        listen: "127.0.0.1:-1"
        jetstream {{ store_dir: store }}
        mqtt {{ listen: "127.0.0.1:{port}" }}
        authorization {{ users = [
            {{user: daemon, password: pw, permissions: {{subscribe: {{deny: "regfleet.signal"}}}}}}
        ] }}
    """
    monkeypatch.setenv("REGFLEET_MQTT_PASSWORD", "pw")
    with child_broker([nats_server(), "--config"], config, port) as nats:
        status, lines = check(nats, "mqtt.username = 'daemon'")
    assert (status, [line.split()[-1] for line in lines["fault"]]) == (2, ["regfleet/signal"])


@pytest.mark.parametrize(
    ("version", "verdict", "said"),
    [(len(MIGRATIONS) - 1, "ok", "will upgrade"), (999, "fault", "upgrade regfleet")],
)
def test_a_store_of_another_version_is_left_as_it_is(
    check, broker, tmp_path, version, verdict, said
):
    folder = tmp_path / "state"
    with SqliteStore.open(folder):
        pass
    with contextlib.closing(sqlite3.connect(folder / FILE_NAME)) as database:
        database.execute(f"PRAGMA user_version = {version}")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    assert any(said in line for line in check(broker)[1][verdict])
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_a_damaged_store_is_a_fault(check, broker, tmp_path):
    with SqliteStore.open(tmp_path / "state"):
        pass
    with (tmp_path / "state" / FILE_NAME).open("rb+") as file:
        file.seek(4096)
        file.write(b"\xff" * 4096)
    status, lines = check(broker)
    assert (status, FILE_NAME in lines["fault"][0]) == (2, True)


def test_postgresql_gets_no_table_and_keeps_its_lease(check, broker, database, monkeypatch):
    flags = ("--store-url", database.url)
    assert check(broker, "", *flags)[0] == 0
    with connect(database) as admin:
        assert not admin.execute("SELECT FROM pg_tables WHERE schemaname = 'public'").fetchall()
    with PostgresStore.open(database) as store:
        assert store.lease.claim(expired_too=True)
        assert check(broker, "", *flags)[0] == 0
        assert store.lease.renew()
    monkeypatch.setenv("REGFLEET_STORE_PASSWORD", "wrong")
    assert "password" in check(broker, "", *flags)[1]["fault"][0]
