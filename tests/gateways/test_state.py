"""The folder and the file: where they are, when they are written, and their faults."""

import asyncio
import os
import stat
from pathlib import Path

import pytest
from structlog.testing import capture_logs

from regfleet.gateways.adapter import Reading
from regfleet.gateways.ocpp.proxy.store import Store
from regfleet.gateways.running.state import State, state_folder
from regfleet.gateways.running.stay_file import CHECKPOINT_S, WRITES_PER_MINUTE
from regfleet.gateways.settings import GatewaySettings
from tests.gateways.virtual import EVENING, battery, car


@pytest.fixture
def writes(state, monkeypatch):
    made = []
    monkeypatch.setattr(state, "write", lambda subject, _: made.append(subject))
    return made


def warnings(logs):
    return [line["event"] for line in logs if line["log_level"] == "warning"]


@pytest.mark.parametrize(
    ("setting", "systemd", "folder"),
    [("kept", "/a", "/site/kept"), (None, "/a:/b", "/a"), (None, "", "/site/gateway-state")],
)
def test_the_folder_is_the_setting_or_systemds_or_beside_the_file(
    monkeypatch, setting, systemd, folder
):
    monkeypatch.setenv("STATE_DIRECTORY", systemd)
    settings = GatewaySettings(name="g", state_dir=setting, devices=(car().settings,))
    assert state_folder(settings, Path("/site/g.toml")) == Path(folder)


def test_a_shadow_and_another_gateway_have_files_of_their_own(tmp_path):
    states = [State(tmp_path, "g"), State(tmp_path, "g", shadow=True), State(tmp_path, "h")]
    for number, state in enumerate(states):
        for value in (-1, number):
            state.write("things", value)
        asyncio.run(state.flush())
    assert [state.read("things", int) for state in states] == [0, 1, 2]


async def write_stays(folder):
    (state := State(folder, "g")).write("stays", {})
    await state.flush()


async def write_queue(folder):
    async with (store := Store(folder / "g.billing.sqlite")).open():
        store.change(("cp", "seen", "key"), True)


def modes(folder):
    """Of the folders, and of the files."""
    paths = [folder, *folder.rglob("*")]
    return tuple(
        {stat.S_IMODE(path.stat().st_mode) for path in paths if path.is_dir() is kind}
        for kind in (True, False)
    )


each_writer = pytest.mark.parametrize("write", [write_stays, write_queue])


@each_writer
@pytest.mark.parametrize("umask", [0, 0o277])
def test_new_state_is_private_whatever_the_umask(tmp_path, write, umask):
    before = os.umask(umask)
    try:
        asyncio.run(write(tmp_path / "new" / "state"))
    finally:
        os.umask(before)
    assert modes(tmp_path / "new") == ({0o700}, {0o600})


@each_writer
def test_state_that_was_left_open_is_closed(tmp_path, write):
    for name in ("g.billing.sqlite", "g.billing.sqlite.damaged-1", "h.shadow.stays.json"):
        (tmp_path / name).touch()
        (tmp_path / name).chmod(0o666)
    tmp_path.chmod(0o755)
    asyncio.run(write(tmp_path))
    assert modes(tmp_path) == ({0o700}, {0o600})


@pytest.mark.parametrize(("mode", "other"), [(0o755, "g.toml"), (0o1777, None)])
def test_a_folder_with_other_uses_keeps_its_mode(tmp_path, mode, other):
    if other:
        (tmp_path / other).touch()
        (tmp_path / other).chmod(0o644)
    tmp_path.chmod(mode)
    asyncio.run(write_stays(tmp_path))
    assert modes(tmp_path) == ({mode}, {0o600, 0o644} if other else {0o600})


def test_a_write_that_fails_halfway_leaves_the_old_file(state, monkeypatch):
    def fail(_):
        raise OSError("no space left")

    state.write("things", "old")
    monkeypatch.setattr(os, "fsync", fail)
    state.write("things", "new")
    assert state.read("things", str) == "old"


@pytest.mark.parametrize(
    "content",
    [b"", b"\xff\0", b'{"stays": {"car": {"arr', b'{"stays":{"car":{"arrival":1e99,"seen":1}}}'],
)
def test_a_damaged_file_is_a_warning_and_is_replaced(gateway, state, content):
    state.path("stays").parent.mkdir()
    state.path("stays").write_bytes(content)
    with capture_logs() as logs:
        gateway(car(), state=state)
        assert gateway(car(), state=state, now=EVENING + 9).listed[0]["arrival"] == EVENING
    assert warnings(logs) == ["state_unreadable"]


def test_a_folder_that_cannot_be_written_is_one_warning_and_is_tried_again(gateway, state):
    obstacle = state.path("stays").parent
    obstacle.touch()
    with capture_logs() as logs:
        it = gateway(car(), state=state)
        it.wait(2 * CHECKPOINT_S, step_s=60)
    assert warnings(logs) == ["state_not_saved"]
    obstacle.unlink()
    it.stop()
    assert gateway(car(), state=state, now=it.now).listed[0]["arrival"] == EVENING


def test_a_charge_is_written_only_at_checkpoints_and_an_empty_charger_not_at_all(
    gateway, state, writes
):
    charger = car()
    charger.reading = Reading(6.0, delivered_kwh=0, plugged=True)
    it = gateway(charger, state=state)
    for minute in range(60):
        charger.reading = charger.reading._replace(delivered_kwh=minute / 10)
        it.wait(60, step_s=20)
    assert len(writes) == 1 + 3600 / CHECKPOINT_S
    writes.clear()
    charger.reading = Reading(0.0, plugged=False)
    it.wait(3600, step_s=60)
    it.stop()
    gateway(battery(), state=state).stop()
    assert len(writes) == 1  # the departure


def test_a_flickering_plug_is_not_written_each_time(gateway, state, writes):
    it = gateway(charger := car(), state=state)
    for second in range(59):
        charger.reading = Reading(0.0, plugged=bool(second % 2))
        it.wait(1)
    assert len(writes) == WRITES_PER_MINUTE
