"""The store's statements, in the SQL that SQLite and PostgreSQL have in common."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, Protocol

import msgspec

from regfleet.commands import StoredCommand
from regfleet.controllers.accounting.ledger import Sample
from regfleet.daemon.store.interface import Account, LogMinute, Records, Shares, StoredOffer
from regfleet.daemon.store.schema import COLUMNS, MIGRATIONS, selected, tables_of
from regfleet.daemon.store.stay_table import StayTable, StayTotals
from regfleet.models.fleet.drivers.stays import SHORT_KWH
from regfleet.models.market.offer import Interval, Offer
from regfleet.models.market.products import Part

Row = Sequence[Any]

PAGE_STAYS = 20_000  # as rows, they take five times the memory of their columns


class Sql(Protocol):
    """An open transaction. A parameter is written `?`."""

    def execute(self, statement: str, values: Row = ..., /) -> Iterable[Row]: ...

    def executemany(self, statement: str, rows: Iterable[Row], /) -> object: ...


class SqlStore(ABC):
    """A `Store`. Use it from one thread at a time."""

    version = len(MIGRATIONS)  # of its schema; lower only where it was opened without an upgrade
    replaced = False

    @abstractmethod
    def transaction(self, *, writing: bool = False) -> AbstractContextManager[Sql]:
        """Any failure within it becomes a `StoreError`."""

    @abstractmethod
    def backup(self, path: Path) -> None: ...

    def begin_epoch(self, now: float) -> int:
        with self.transaction(writing=True) as sql:
            last = sql.execute("SELECT number FROM state WHERE name = 'epoch'")
            epoch: int = max([int(now), *(number + 1 for (number,) in last)])
            sql.execute(_upsert("state"), ("epoch", epoch, None))
        return epoch

    def add_offer(self, offer: Offer, epoch: int) -> StoredOffer:
        with self.transaction(writing=True) as sql:
            if not any(sql.execute("SELECT 1 FROM offers WHERE id = ?", (offer.id,))):
                span = offer.gate.start, offer.gate.end
                sql.execute(insert("offers"), (offer.id, epoch, *span, _json(offer)))
                sql.execute(insert("unsent"), (offer.id,))
            return self._offers(sql, "id = ?", (offer.id,))[0]

    def offers(self, since: float, until: float = math.inf) -> list[StoredOffer]:
        with self.transaction() as sql:
            return self._offers(sql, "end_ts > ? AND start_ts < ?", (since, until))

    def write(self, records: Records) -> None:
        awards: dict[tuple[float, float], Interval] = {}
        for award in records.awards:  # the newest for each span, in the order of their coming
            awards.pop((award.start, award.end), None)
            awards[award.start, award.end] = award
        shares = [(id_, shares.start, *shares.packed()) for id_, shares in records.shares.items()]
        logs = [(id_, minute.start, minute.packed()) for id_, minute in records.logs.items()]
        state: list[Row] = [(n, None, d() if callable(d) else d) for n, d in records.state.items()]
        if records.unsettled is not None:
            state.append(("unsettled", records.unsettled, None))
        ended = [(stay.label, *_cells(stay[1:])) for stay in records.stays.values() if stay]
        resumed = [id_ for id_, stay in records.stays.items() if stay is None]
        with self.transaction(writing=True) as sql:
            sql.executemany("DELETE FROM awards WHERE start_ts = ? AND end_ts = ?", awards)
            sql.executemany(insert("awards"), map(_award_cells, awards.values()))
            sql.executemany(insert("samples"), map(_cells, self._unwritten(sql, records.samples)))
            sql.executemany(
                _upsert("accounts"),
                ((id_, a.block.start, _json(a)) for id_, a in records.accounts.items()),
            )
            sql.executemany(_upsert("shares"), shares)
            sql.executemany(_upsert("logs"), logs)
            sql.executemany(_upsert("stays", key_columns=2), ended)
            sql.executemany("DELETE FROM stays WHERE label = ? AND arrival = ?", resumed)
            sql.executemany("DELETE FROM unsent WHERE id = ?", [(id_,) for id_ in records.sent])
            sql.executemany(_upsert("commands"), records.commands)
            sql.executemany(_upsert("state"), state)

    def resume(self, since: float) -> Records:
        with self.transaction() as sql:
            rows = sql.execute("SELECT number FROM state WHERE name = 'unsettled'")
            unsettled = sum(number for (number,) in rows)
            query = f"SELECT {selected('samples', self.version)} FROM samples ORDER BY seq DESC"
            newest = sql.execute(f"{query} LIMIT ?", (unsettled,))
            ends = list(sql.execute("SELECT ts + seconds FROM samples ORDER BY seq DESC LIMIT 1"))
            return Records(
                recorded_until=ends[0][0] if ends else None,
                awards=_awards(sql, self.version, since, math.inf),
                samples=[_sample(row) for row in newest][::-1],
                accounts=_accounts(sql, since, math.inf),
            )

    def state(self) -> dict[str, bytes]:
        with self.transaction() as sql:
            rows = sql.execute("SELECT name, bytes FROM state WHERE bytes IS NOT NULL")
            return {row[0]: row[1] for row in rows}

    def awards(self, since: float, until: float) -> list[Interval]:
        with self.transaction() as sql:
            return _awards(sql, self.version, since, until)

    def commands(self, since: float, until: float) -> list[StoredCommand]:
        if "commands" not in tables_of(self.version):
            return []
        query = "SELECT * FROM commands WHERE ts >= ? AND ts < ? ORDER BY ts, seq"
        with self.transaction() as sql:
            return [StoredCommand(*row[1:]) for row in sql.execute(query, (since, until))]

    def accounts(self, since: float, until: float) -> dict[str, Account]:
        with self.transaction() as sql:
            return _accounts(sql, since, until)

    def shares(self, start: float) -> list[Shares]:
        query = f"SELECT {selected('shares', self.version)} FROM shares WHERE start_ts = ?"
        with self.transaction() as sql:
            rows = sql.execute(f"{query} ORDER BY seq", (start,))
            return [Shares.unpacked(*row[1:]) for row in rows]

    def logs(self, since: float, until: float) -> list[LogMinute]:
        if "logs" not in tables_of(self.version):
            return []
        query = "SELECT start_ts, packed FROM logs WHERE start_ts >= ? AND start_ts < ?"
        with self.transaction() as sql:
            rows = sql.execute(f"{query} ORDER BY start_ts, seq", (since, until))
            return [LogMinute.unpacked(*row) for row in rows]

    def stays(self, since: float, most: int, until: float = math.inf) -> StayTable:
        query = (
            f"SELECT seq, departure, {selected('stays', self.version)} FROM stays"
            " WHERE departure >= ? AND (departure, seq) < (?, ?)"
            " ORDER BY departure DESC, seq DESC LIMIT ?"
        )
        pages, seq, departure = [StayTable.of([])], 0, until
        if "stays" in tables_of(self.version):
            with self.transaction() as sql:
                while rows := list(
                    sql.execute(query, (since, departure, seq, min(most, PAGE_STAYS)))
                ):
                    pages.append(StayTable.of([row[2:] for row in reversed(rows)]))
                    (seq, departure), most = rows[-1][:2], most - len(rows)
        return StayTable.join(pages[::-1])

    def stay_totals(self, since: float, until: float) -> dict[str, StayTotals]:
        if "stays" not in tables_of(self.version):
            return {}
        query = (
            "SELECT label, COUNT(*), COUNT(CASE WHEN lack_kwh > ? THEN 1 END),"
            " COALESCE(SUM(lack_kwh), 0) FROM stays"
            " WHERE departure >= ? AND departure < ? GROUP BY label"
        )
        with self.transaction() as sql:
            rows = sql.execute(query, (SHORT_KWH, since, until))
            return {label: StayTotals(*totals) for label, *totals in rows}

    def settled_at(self, blocks_back: int) -> float:
        query = "SELECT start_ts FROM accounts ORDER BY start_ts DESC LIMIT 1 OFFSET ?"
        with self.transaction() as sql:
            return min((ts for (ts,) in sql.execute(query, (blocks_back,))), default=-math.inf)

    def prune(
        self,
        samples_before: float,
        shares_before: float,
        stays_before: float,
        logs_before: float = 0.0,
    ) -> None:
        with self.transaction(writing=True) as sql:
            oldest_kept = "SELECT seq FROM samples WHERE ts >= ? ORDER BY seq LIMIT 1"
            sql.execute(f"DELETE FROM samples WHERE seq < ({oldest_kept})", (samples_before,))
            sql.execute("DELETE FROM shares WHERE start_ts < ?", (shares_before,))
            sql.execute("DELETE FROM logs WHERE start_ts < ?", (logs_before,))
            named = "start_ts < ? AND drivers IS NOT NULL"
            sql.execute(f"UPDATE shares SET drivers = NULL WHERE {named}", (stays_before,))
            sql.execute("DELETE FROM stays WHERE departure < ?", (stays_before,))
            sql.execute("DELETE FROM commands WHERE ts < ?", (stays_before,))

    def _offers(self, sql: Sql, where: str, values: Row) -> list[StoredOffer]:
        sent = "id NOT IN (SELECT id FROM unsent)" if "unsent" in tables_of(self.version) else "1"
        query = f"SELECT json, epoch, {sent} FROM offers WHERE {where} ORDER BY seq"
        return [
            StoredOffer(msgspec.json.decode(body, type=Offer), epoch, bool(was_sent))
            for body, epoch, was_sent in sql.execute(query, values)
        ]

    def _unwritten(self, sql: Sql, samples: list[Sample]) -> list[Sample]:
        return samples


def insert(table: str) -> str:
    columns = COLUMNS[table]
    return f"INSERT INTO {table} ({', '.join(columns)}) VALUES ({', '.join('?' * len(columns))})"


def _upsert(table: str, key_columns: int = 1) -> str:
    key, rest = ", ".join(COLUMNS[table][:key_columns]), COLUMNS[table][key_columns:]
    changes = ", ".join(f"{column} = excluded.{column}" for column in rest)
    return f"{insert(table)} ON CONFLICT ({key}) DO UPDATE SET {changes}"


def _awards(sql: Sql, version: int, since: float, until: float) -> list[Interval]:
    query = f"SELECT {selected('awards', version)} FROM awards WHERE end_ts > ? AND start_ts < ?"
    return [
        Interval(*row[:-1], parts=msgspec.json.decode(row[-1], type=tuple[Part, ...]))  # type: ignore[misc]
        for row in sql.execute(f"{query} ORDER BY seq", (since, until))
    ]


def _award_cells(award: Interval) -> Row:
    return (*msgspec.structs.astuple(award)[:-1], msgspec.json.encode(award.parts).decode())


def _accounts(sql: Sql, since: float, until: float) -> dict[str, Account]:
    query = "SELECT id, json FROM accounts WHERE start_ts >= ? AND start_ts < ? ORDER BY seq"
    rows = sql.execute(query, (since, until))
    return {id_: msgspec.json.decode(body, type=Account) for id_, body in rows}


def _json(record: msgspec.Struct) -> str:
    return msgspec.json.encode(record).decode()


def _cells(numbers: Row) -> Row:
    return [None if math.isnan(cell) else float(cell) for cell in numbers]  # SQLite has no NaN


def _sample(row: Row) -> Sample:
    return Sample._make(math.nan if cell is None else cell for cell in row)
