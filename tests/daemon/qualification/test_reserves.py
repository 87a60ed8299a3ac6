"""`regfleet qualify` in a market of reserves."""

import json
import socket
import time
import tomllib

import polars as pl
import pytest

from regfleet.cli import main
from regfleet.daemon.qualification import procedures
from regfleet.daemon.store.interface import Records
from regfleet.models.market.offer import Interval
from regfleet.readers.market import read_market
from tests.support.brokers import mosquitto_broker
from tests.support.peer import peer
from tests.support.processes import regfleet


@pytest.fixture
def qualify(tmp_path, capsys, monkeypatch):
    """Gives the exit code, and what it printed."""

    def run(*options, delay_s=None):
        if delay_s is not None:
            (file := tmp_path / "mix.toml").write_text(f"batteries.delay_s = {[delay_s] * 2}")
            options += ("--simulate", "--devices", 0, "--batteries", 2, "--behaviour", file)
        where = (
            "--market",
            "sweden",
            "--state-dir",
            tmp_path / "state",
            "--folder",
            tmp_path / "logs",
        )
        code = main(["qualify", *map(str, where + options)])
        return code, capsys.readouterr()

    with socket.create_server(("127.0.0.1", 0)) as unused:
        monkeypatch.setenv("REGFLEET_BROKER", f"mqtt://127.0.0.1:{unused.getsockname()[1]}")
        yield run


def only(monkeypatch, *names):
    """For a shorter run."""
    required = procedures.required
    monkeypatch.setattr(
        procedures, "required", lambda *a, **k: [t for t in required(*a, **k) if t.name in names]
    )


def failures(product):
    return {c["name"] for test in product["tests"] for c in test["checks"] if not c["passed"]}


def test_quick_batteries_pass_fcr_n_and_dynamic_fcr_d(qualify, tmp_path):
    code, printed = qualify("--product", "fcr-n", "--product", "fcr-d-down", "--json", delay_s=0.45)
    verdict = json.loads(printed.out)
    assert (code, verdict["passed"], verdict["simulated"]) == (0, True, True)
    assert verdict["delay_s"] == pytest.approx(0.5, abs=0.11)
    names = [[test["name"] for test in product["tests"]] for product in verdict["products"]]
    assert names == [["Step", "Sine"], ["FastRamp", "Sine", "Endurance"]]
    assert not (tmp_path / "state").exists()

    files = {file.name.split("_SE3_")[0]: file for file in (tmp_path / "logs").iterdir()}
    steps, ramps = files["Simulated-Fleet_Fcrn_Step"], files["Simulated-Fleet_FcrdDo_FastRamp"]
    assert steps.name.endswith("_UTC_20260209T2103-20260209T2124_200ms.csv")
    assert ramps.name.endswith("_100ms.csv")
    log = pl.read_csv(ramps, schema_overrides={"DateTime": pl.String})
    assert (len(pl.read_csv(steps)), len(log), log["GridFreq"].count()) == (6300, 10_500, 0)
    row, mw = log.row(7400, named=True), verdict["products"][1]["capacity_kw"] / 1000
    assert (row["DateTime"], row["ApplFreqSig"]) == ("20260209T211550.100", 51)
    assert row["InsAcPow"] - row["CalcBaseline"] == pytest.approx(-mw, abs=2e-4)
    assert (row["ContSetP"], row["ContMode_FcrdDo"]) == (row["InsAcPow"], "Dynamic")
    assert 50 < row["SOC"] < 60


def test_what_fails_as_dynamic_can_pass_as_static(qualify, monkeypatch):
    only(monkeypatch, "Sine", "StaticRamp", "Linearity")
    code, printed = qualify("--product", "fcr-d-up", "--meter-lag-s", 3, delay_s=0.45)
    lines = [" ".join(line.split()) for line in printed.out.splitlines()]
    assert code == 0
    assert lines[0].startswith("fcr-d-up would pass as static")
    assert {"Sine: FAIL", "StaticRamp: pass", "first response 0.60 s at most 2.5"} < set(lines)
    assert "simulated" in lines[-4]
    settings = tomllib.loads("\n".join(lines[-2:]))
    assert settings["bidding"]["products"] == ["fcr-d-up"]
    reserve, delay_s = read_market("sweden").products[1].reserve, settings["control"]["delay_s"]
    assert reserve.static(delay_s)
    assert delay_s <= reserve.respond_s


def test_slow_batteries_fail(qualify, monkeypatch):
    only(monkeypatch, "Sine", "StaticRamp")
    code, printed = qualify("--product", "fcr-n", "--product", "fcr-d-up", "--json", delay_s=3.95)
    verdict = json.loads(printed.out)
    assert (code, verdict["passed"], verdict["delay_s"]) == (1, False, None)
    assert [(p["passed"], p["delay_s"], failures(p)) for p in verdict["products"]] == [
        (False, 4, {"stability margin"}),
        (False, 4, {"energy by 7.5 s", "first response"}),
    ]


def test_over_a_broker_it_leaves_an_award_hours_ahead_alone(qualify, tmp_path, store, monkeypatch):
    part = read_market("sweden").products[0].part(7)
    store.write(Records([Interval.of(time.time() + 3000, time.time() + 6600, 0, [part])]))
    monkeypatch.setenv("REGFLEET_WARM_UP_S", "0.1")
    with (
        mosquitto_broker() as broker,
        peer(broker, "regfleet/signal", "regfleet/offer/#") as market,
    ):
        fleet = ("gateway", "sim", "--broker", broker, "--devices", 0, "--batteries", 3, "--ideal")
        options = ("--broker", broker, "--product", "fcr-d-up", "--speed", 1e6, "--json")
        with regfleet(*fleet, log=tmp_path / "log"):
            code, printed = qualify(*options)
            assert code == 2
            assert "7 kW stands" in printed.err
            only(monkeypatch)
            code, printed = qualify(
                *options, "--abandon-award", "--kw", 6, "--product", "fcr-d-down"
            )
        assert not market.heard
    verdict = json.loads(printed.out)
    assert (code, verdict["simulated"]) == (0, True)
    assert [(p["capacity_kw"], p["delay_s"]) for p in verdict["products"]] == [(6, 0.1)] * 2


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--ideal"], "add --simulate"),
        (["--product", "afrr"], "expected fcr-n or"),
        (["--simulate", "--market", "pjm"], "no frequency reserves"),
        (["--simulate", "--devices", 0], "no device can move"),
        (["--signal", "wave.csv"], "their own sequences"),
    ],
)
def test_a_wrong_option_is_named(qualify, options, cause):
    code, printed = qualify(*options)
    assert code == 2
    assert cause in printed.err
