"""Makes fixtures/. It runs against the released commit, 64f1e1f, and never against later code.

    mkdir release && git archive 64f1e1f | tar -x -C release
    python tests/release/make_fixtures.py release

Its imports are therefore the release's, and must not follow a module that moves. The same goes for
internals.py, so take that from the commit that added the fixtures. It needs PostgreSQL.
"""

import asyncio
import contextlib
import gzip
import json
import os
import shutil
import sqlite3
import subprocess
import sys
import tempfile
from pathlib import Path

HERE = Path(__file__).resolve().parent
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
    from regfleet.gateways.sim.roster import pattern_days

    from regfleet.controllers.settings import Settings
    from regfleet.demo.day import DAY, EVENING, opening
    from regfleet.demo.lockstep import Scenario, open_lockstep, sample
    from regfleet.gateways.sim.fleet import SimFleet
    from regfleet.models.generator import generate_signal
    from regfleet.models.market import Market
    from regfleet.models.prices import Prices
    from regfleet.models.sessions import Pattern
    from regfleet.transport import Message
    from tests.support.bench import history

    market, settings = Market(), Settings(prior=Pattern(VEHICLES))
    now, evening = opening(market), market.instant(DAY, EVENING)
    days = pattern_days(Pattern(VEHICLES), now, market.zone, 1)
    fleet = SimFleet(days, settings.devices, now, batteries=BATTERIES, seed=0)
    signal = generate_signal("rega", 3, seed=1).hours()
    span = {"start": evening + 3600, "end": evening + 3 * 3600}
    award = json.dumps(span | {"baseline_kw": 5, "up_kw": 20, "down_kw": 15}).encode()
    async with open_lockstep(Scenario(settings, market, Prices({}), history(), fleet, now)) as day:
        day.daemon.receive(Message("regfleet/award", award))
        while now < end:
            await day.step(now, sample(signal, now - evening) if now >= evening else None)
            now += STEP_S if now >= evening else 60
        day.daemon.accounts.save()
        assert await day.daemon.journal.flush()
        with (
            contextlib.closing(sqlite3.connect(Path(day.daemon.config.state_dir, file.name))) as it,
            contextlib.closing(sqlite3.connect(file)) as copy,
        ):
            it.backup(copy)


def make_stores(folder):
    from tests.release.internals import open_sqlite, recalled
    from tests.release.product import FIXTURES, READ_ONLY, STOPPED, printed
    from tests.support.postgres import PASSWORD, _programs, postgres_server

    file = folder / "regfleet.sqlite"
    asyncio.run(run_a_day(file, STOPPED))
    (FIXTURES / "store.sqlite.gz").write_bytes(gzip.compress(file.read_bytes(), mtime=0))
    for name, arguments in READ_ONLY.items():
        (FIXTURES / name).write_text(printed(*arguments, "--state-dir", folder))

    os.environ["REGFLEET_STORE_PASSWORD"] = PASSWORD
    with postgres_server() as server:
        url = server.new_database().url
        printed("store", "move", "--to", "postgres", "--state-dir", folder, "--store-url", url)
        dump = [_programs() / "pg_dump", "--no-owner", "--rows-per-insert=1000", url]
        text = subprocess.check_output(dump, env=os.environ | {"PGPASSWORD": PASSWORD})
    del os.environ["REGFLEET_STORE_PASSWORD"]
    # Without comments and psql's own commands, any client can load it.
    sql = b"\n".join(line for line in text.splitlines() if not line.startswith((b"--", b"\\")))
    (FIXTURES / "store.postgres.sql.gz").write_bytes(gzip.compress(sql, mtime=0))

    with open_sqlite(folder) as store:
        known = recalled(store, STOPPED)
    (FIXTURES / "recalled.json").write_text(json.dumps(known, indent=1) + "\n")


def make_names():
    from tests.release.names import SECTIONS

    lines = ["# The public names of commit 64f1e1f, as make_fixtures.py found them. Do not edit."]
    for section, find in SECTIONS.items():
        with tempfile.TemporaryDirectory() as folder:
            lines += ["", f"[{section}]", *sorted(set(find(Path(folder))))]
    (HERE / "fixtures" / "names.txt").write_text("\n".join(lines) + "\n")


def main(release):
    use(release)
    examples = HERE / "fixtures" / "examples"
    shutil.copytree(release / "examples", examples, dirs_exist_ok=True)
    shutil.copy(release / "deploy" / "systemd" / "regfleet.toml", examples)
    with tempfile.TemporaryDirectory() as folder:
        make_stores(Path(folder))
    make_names()


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
