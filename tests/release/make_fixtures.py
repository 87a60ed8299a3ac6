"""Makes fixtures/c71130f/. It runs against that released commit, and never against later code.

    mkdir release && git archive c71130f | tar -x -C release
    rm -r release/tests/release && python tests/release/make_fixtures.py release

Its imports are therefore the release's, and must not follow a module that moves. The same goes for
internals.py, so take that from the commit that added the fixtures. It needs PostgreSQL. The commit
that added fixtures/64f1e1f/ has the script that made those.
"""

import asyncio
import contextlib
import gzip
import json
import os
import sqlite3
import subprocess
import sys
import tempfile
from pathlib import Path

HERE = Path(__file__).resolve().parent
OUT = HERE / "fixtures" / "c71130f"
VEHICLES, BATTERIES = 12, 2
STEP_S = 6  # three of the signal's periods, which keeps the store small


def use(release):
    """Import from the release, here and in child processes. Only this folder is not its own."""
    os.chdir(release)
    os.environ["PYTHONPATH"] = str(release)
    sys.path[0] = str(release)
    import regfleet
    import tests

    assert Path(regfleet.__file__).is_relative_to(release)
    tests.__path__.append(str(HERE.parent))


async def run_a_day(file, end):
    """Bid at noon, and follow a generated signal from 19:00 until within a block."""
    from regfleet.controllers.settings import Settings
    from regfleet.demo.day import DAY, EVENING, opening
    from regfleet.demo.lockstep import Scenario, open_lockstep, sample
    from regfleet.gateways.sim.fleet import SimFleet
    from regfleet.gateways.sim.sessions import pattern_days
    from regfleet.models.fleet.sessions import Pattern
    from regfleet.models.market.generator import generate_signal
    from regfleet.models.market.prices import Prices
    from regfleet.models.market.rules import Market
    from regfleet.transport import Message
    from tests.support.bench import history

    market, settings = Market(), Settings(prior=Pattern(VEHICLES))
    now, evening = opening(market), market.instant(DAY, EVENING)
    # Some leave within the evening, so that there are finished stays.
    pattern = Pattern(VEHICLES, arrival_hour=15, departure_hour=21)
    days = pattern_days(pattern, now, market.zone, 1)
    fleet = SimFleet(days, settings.devices, now, batteries=BATTERIES, seed=0)
    signal = generate_signal("rega", 3, seed=1).hours()
    span = {"start": evening + 3600, "end": evening + 3 * 3600}
    award = json.dumps(span | {"baseline_kw": 5, "up_kw": 20, "down_kw": 15}).encode()
    async with open_lockstep(Scenario(settings, market, Prices({}), history(), fleet, now)) as day:
        day.daemon.receive(Message("regfleet/award", award))
        while now < end:
            await day.step(now, sample(signal, now - evening) if now >= evening else None)
            now += STEP_S if now >= evening else 60
        vehicle = day.daemon.device_table.labels[-1]
        for command in (
            {"command": "device", "device": vehicle, "charge_now": True},
            {"command": "pause", "minutes": 600, "reason": "a new meter"},
        ):
            stamped = json.dumps(command | {"id": command["command"], "ts": now})
            day.daemon.receive(Message("regfleet/control", stamped.encode()))
        await asyncio.sleep(1)
        day.daemon.save()
        assert await day.daemon.write_queue.flush()
        with (
            contextlib.closing(sqlite3.connect(Path(day.daemon.config.state_dir, file.name))) as it,
            contextlib.closing(sqlite3.connect(file)) as copy,
        ):
            it.backup(copy)


def make_stores(folder):
    from tests.release.internals import open_sqlite, recalled
    from tests.release.product import READ_ONLY, STOPPED, printed
    from tests.support.postgres import PASSWORD, _programs, postgres_server

    file = folder / "regfleet.sqlite"
    asyncio.run(run_a_day(file, STOPPED))
    (OUT / "store.sqlite.gz").write_bytes(gzip.compress(file.read_bytes(), mtime=0))
    for name, arguments in READ_ONLY.items():
        (OUT / name).write_text(printed(*arguments, "--state-dir", folder))

    os.environ["REGFLEET_STORE_PASSWORD"] = PASSWORD
    with postgres_server() as server:
        url = server.new_database().url
        printed("store", "move", "--to", "postgres", "--state-dir", folder, "--store-url", url)
        dump = [_programs() / "pg_dump", "--no-owner", "--rows-per-insert=1000", url]
        text = subprocess.check_output(dump, env=os.environ | {"PGPASSWORD": PASSWORD})
    del os.environ["REGFLEET_STORE_PASSWORD"]
    # Without comments and psql's own commands, any client can load it.
    sql = b"\n".join(line for line in text.splitlines() if not line.startswith((b"--", b"\\")))
    (OUT / "store.postgres.sql.gz").write_bytes(gzip.compress(sql, mtime=0))

    with open_sqlite(folder) as store:
        known = recalled(store, STOPPED)
    (OUT / "recalled.json").write_text(json.dumps(known, indent=1) + "\n")


def main(release):
    use(release)
    OUT.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as folder:
        make_stores(Path(folder))


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
