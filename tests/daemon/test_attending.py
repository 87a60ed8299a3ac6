"""Reloads, notifications and a check, with real processes on Mosquitto."""

import contextlib
import signal

from msgspec.structs import replace

from regfleet.daemon.store.postgres import PostgresStore
from regfleet.demo.broker import free_port
from tests.support.brokers import mosquitto_broker
from tests.support.peer import eventually, peer
from tests.support.processes import command, get, regfleet
from tests.support.web_hook import SECRET, web_hook

SETTINGS = """
state_dir = "state"
log.level = "debug"
bidding.strategy = "on-arrival"
notify = {urls_file = "urls", gather_s = 0, clear_after_s = 0, summary = false}
"""


@contextlib.contextmanager
def as_under_nohup():
    before = signal.signal(signal.SIGHUP, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGHUP, before)


def shows(port, metric):
    return eventually(lambda: f"\nregfleet_{metric}\n" in get(port, "/metrics")[1], metric)


def test_a_problem_and_its_all_clear_reach_a_server_while_another_hangs(tmp_path):
    file, log, port = tmp_path / "regfleet.toml", tmp_path / "log", free_port()
    file.write_text(SETTINGS)
    with contextlib.ExitStack() as stack:
        broker = stack.enter_context(mosquitto_broker())
        hook, hanging = stack.enter_context(web_hook()), stack.enter_context(web_hook())
        hanging.status = None
        (tmp_path / "urls").write_text(f"{hanging.url}?rto=600\n{hook.url}\n")
        client = stack.enter_context(peer(broker, "regfleet/status"))
        run = ("run", "--config", file, "--broker", broker, "--http-port", port)
        with as_under_nohup():
            daemon = stack.enter_context(regfleet(*run, log=log))
        eventually(lambda: client.payloads("regfleet/status"))

        def told(words):
            return eventually(lambda: [m for m in hook.received if words in m["message"]], words)

        assert command(*run, "--check").returncode == 0
        assert client.payloads("regfleet/status") == [b"online"]
        assert "broker_unreachable" not in log.read_text()  # as it is when its session is taken

        file.write_text(f"{SETTINGS}bidding.epsilom = 0.05")
        daemon.send_signal(signal.SIGHUP)
        (problem,) = told("Warning: reload_refused")
        assert "'epsilom' - at '$.bidding'\nRemedy: " in problem["message"]
        file.write_text(f"{SETTINGS}bidding.epsilon = 0.05")
        daemon.send_signal(signal.SIGHUP)
        told("Cleared: reload_refused")
        shows(port, "epsilon 0.05")

        shown = get(port, "/metrics")[1] + get(port, "/api/status")[1]
        eventually(lambda: hanging.asked)
        daemon.terminate()
        assert daemon.wait() == 0
        assert "no answer" not in log.read_text()  # so it did not wait for that
    for secret in (SECRET, hook.address, hanging.address):
        assert secret not in shown + log.read_text()


def test_a_standby_reloads_and_takes_over_with_the_new_settings(tmp_path, database):
    file, port = tmp_path / "regfleet.toml", free_port()
    file.write_text("")
    with (
        mosquitto_broker() as broker,
        PostgresStore.open(replace(database, lease_s=600)) as leader,
    ):
        assert leader.lease.claim(expired_too=True)
        run = ("run", "--config", file, "--broker", broker, "--http-port", port)
        with regfleet(*run, "--store-url", database.url, log=tmp_path / "log") as daemon:
            shows(port, "standby 1.0")
            file.write_text("drivers.risk = 0.04\nwarm_up_s = 1")
            daemon.send_signal(signal.SIGHUP)
            restart_needed = 'problems{kind="restart_needed",severity="warning"} 1.0'
            shows(port, restart_needed)
            leader.lease.release()
            for metric in ("standby 0.0", "drivers_risk 0.04", restart_needed):
                shows(port, metric)
