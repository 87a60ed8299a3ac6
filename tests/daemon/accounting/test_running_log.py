"""From the daemon's messages to the file that the operator is sent."""

import csv

import pytest

from regfleet.cli import main
from regfleet.readers.market import read_market
from tests.support.bench import NOON, Bench

SWEDEN = read_market("sweden")
HEADER = (
    b"DateTime,InsAcPow,GridFreq,CalcBaseline,Pmin,Pmax,Cap_FcrdUp,ContStatus_FcrdUp,RegStr_FcrdUp,"
    b"Activated_FcrdUp,ResSize_FcrdUp,NEM_MW_FcrdUp,NEM_FcrdUp,AEM_FcrdUp\r\n"
)


def selling(store, now=NOON, **config):
    bench = Bench(store, now, rules=SWEDEN, **config)
    bench.plug_in("g", "a", "b", power_kw=2)
    span = {"start": NOON, "end": NOON + 7200}
    bench.send("award", span | {"baseline_kw": 4, "product": "fcr-d-up", "kw": 10})
    return bench


def follow(bench, seconds, hz, *, reporting=True):
    for _ in range(4 * seconds):
        bench.now += 0.25
        if hz is not None:
            bench.send("signal", {"ts": bench.now, "hz": hz})
        bench.daemon.beat()
        if reporting:
            slots = bench.daemon.aggregator.fleet.slots
            bench.report("g", dict(zip("ab", slots.setpoint_kw.tolist(), strict=False)))


def export(tmp_path, *more):
    where = ("--state-dir", str(tmp_path / "state"), "--folder", str(tmp_path / "logs"))
    return main(["logs", *where, *more])


def test_each_second_has_a_row_and_gaps_stay_gaps(store, tmp_path, capsys, quiet):
    bench = selling(store)
    for seconds, hz in ((20, 50.01), (45, 49.7), (5, 0), (5, None), (5, 49.7)):
        follow(bench, seconds, hz)
    bench.daemon.save()
    bench.flush()
    bench = selling(store, NOON + 100)
    follow(bench, 10, 50)
    follow(bench, 20, 50, reporting=False)
    bench.daemon.save()
    bench.flush()

    assert export(tmp_path, "--product", "fcr-d-up", "--start", "2025-06-10") == 0
    (file,) = (tmp_path / "logs").iterdir()
    assert file.name == "Fleet_FcrdUp_Operation_SE3_UTC_20250610T1600-20250610T1602_1000ms.csv"
    text = file.read_bytes()
    assert text.startswith(HEADER)
    assert text.count(b"\n") == text.count(b"\r\n")
    rows = {row[0]: row[1:] for row in csv.reader(text.decode("ascii").splitlines()[1:])}
    seconds = [60 * int(ts[11:13]) + float(ts[13:]) for ts in rows]
    assert seconds == [*range(81), *range(100, 131)]
    *cells, minutes, nem_mw, nem, aem = map(float, rows["20250610T160100.000"])
    assert cells == [0.001, 49.7, -0.004, -0.02, 0.02, 0.01, 1, 0.025, 0.005]
    assert (minutes, nem_mw, nem, aem) == (pytest.approx(60 * 80 * 0.92 / 10, rel=0.01), 0, 0, 0)
    assert [s for s, row in zip(seconds, rows.values(), strict=True) if not row[1]] == [
        *range(66, 75)
    ]
    assert rows["20250610T160210.000"][:2] == ["", "50.0000"]
    assert "s within it have no row" in capsys.readouterr().err

    for wrong, cause in (
        ("--end=2025-06-09", "no log of fcr-n"),
        ("--product=fcr", "expected fcr-n"),
    ):
        assert export(tmp_path, wrong) == 2
        assert cause in capsys.readouterr().err


def test_logs_older_than_their_days_are_pruned(store, quiet):
    bench = selling(store, keep_logs_days=1)
    for hour in range(28):
        bench.now = NOON + 3600 * hour
        bench.daemon.control_loop.skip_to(bench.now)
        follow(bench, 3, 50)
        bench.flush()
    assert 24 <= (bench.now - store.logs(0, bench.now)[0].start) / 3600 < 27


def test_a_market_with_a_signal_keeps_none(store, tmp_path, capsys):
    bench = Bench(store)
    bench.signal(0.5)
    bench.daemon.save()
    bench.flush()
    assert store.logs(0, 2 * NOON) == []
    assert export(tmp_path) == 2
    assert "has no frequency reserves" in capsys.readouterr().err
