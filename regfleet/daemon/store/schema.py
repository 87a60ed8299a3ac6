"""The store's tables, and the migrations that make them."""

from regfleet.commands import StoredCommand
from regfleet.controllers.accounting.ledger import Sample
from regfleet.daemon.store.stay_table import Stay
from regfleet.errors import InputError
from regfleet.models.market.offer import Interval
from regfleet.models.market.settlement import stored_name

# Step n takes the schema from version n to n + 1. Append; never edit a step.
MIGRATIONS = (
    """
    CREATE TABLE state (seq {serial}, name TEXT NOT NULL UNIQUE, number BIGINT, bytes {bytes});
    CREATE TABLE offers (
        seq {serial}, id TEXT NOT NULL UNIQUE, epoch BIGINT NOT NULL,
        start_ts FLOAT NOT NULL, end_ts FLOAT NOT NULL, json TEXT NOT NULL
    );
    CREATE INDEX offers_by_end ON offers (end_ts);
    CREATE TABLE awards (
        seq {serial}, start_ts FLOAT NOT NULL, end_ts FLOAT NOT NULL,
        baseline_kw FLOAT NOT NULL, up_kw FLOAT NOT NULL, down_kw FLOAT NOT NULL,
        UNIQUE (end_ts, start_ts)
    );
    CREATE TABLE samples (
        seq {serial}, ts FLOAT NOT NULL, seconds FLOAT, signal FLOAT, baseline_kw FLOAT,
        up_kw FLOAT, down_kw FLOAT, measured_kw FLOAT, rated_kw FLOAT, wear_usd FLOAT,
        violation INTEGER
    );
    CREATE TABLE accounts (
        seq {serial}, id TEXT NOT NULL UNIQUE, start_ts FLOAT NOT NULL, json TEXT NOT NULL
    );
    CREATE INDEX accounts_by_start ON accounts (start_ts);
    CREATE TABLE shares (
        seq {serial}, id TEXT NOT NULL UNIQUE, start_ts FLOAT NOT NULL, packed {bytes} NOT NULL
    );
    CREATE INDEX shares_by_start ON shares (start_ts);
    """,
    """
    CREATE TABLE stays (
        seq {serial}, label TEXT NOT NULL, arrival FLOAT NOT NULL, departure FLOAT NOT NULL,
        driver FLOAT, rate_kw FLOAT, stated_departure FLOAT, stated_kwh FLOAT, firm INTEGER,
        delivered_kwh FLOAT, need_kwh FLOAT, lack_kwh FLOAT, controlled INTEGER,
        UNIQUE (label, arrival)
    );
    CREATE INDEX stays_by_departure ON stays (departure, seq);
    """,
    """
    CREATE TABLE unsent (seq {serial}, id TEXT NOT NULL UNIQUE);
    """,
    """
    CREATE TABLE commands (
        seq {serial}, id TEXT NOT NULL UNIQUE, ts FLOAT NOT NULL, command TEXT NOT NULL,
        reason TEXT NOT NULL, detail TEXT NOT NULL, json TEXT NOT NULL
    );
    CREATE INDEX commands_by_time ON commands (ts);
    """,
    """
    ALTER TABLE samples ADD COLUMN billed_kw FLOAT DEFAULT 0;
    ALTER TABLE samples ADD COLUMN bill_usd FLOAT DEFAULT 0;
    ALTER TABLE samples ADD COLUMN spot_kwh FLOAT DEFAULT 0;
    ALTER TABLE samples ADD COLUMN demand_usd FLOAT DEFAULT 0;
    ALTER TABLE stays ADD COLUMN hurried INTEGER DEFAULT 0;
    ALTER TABLE awards ADD COLUMN up_price FLOAT;
    ALTER TABLE awards ADD COLUMN down_price FLOAT;
    ALTER TABLE awards ADD COLUMN awaited TEXT;
    """,
    """
    ALTER TABLE shares ADD COLUMN drivers {bytes};
    """,
    """
    ALTER TABLE awards DROP COLUMN up_price;
    ALTER TABLE awards DROP COLUMN down_price;
    ALTER TABLE awards DROP COLUMN awaited;
    ALTER TABLE awards ADD COLUMN parts TEXT DEFAULT '[]';
    ALTER TABLE samples ADD COLUMN asked_kw FLOAT DEFAULT 0;
    ALTER TABLE samples ADD COLUMN up_lack_kw FLOAT DEFAULT 0;
    ALTER TABLE samples ADD COLUMN down_lack_kw FLOAT DEFAULT 0;
    ALTER TABLE samples ADD COLUMN vehicles_kw FLOAT DEFAULT 0;
    ALTER TABLE samples ADD COLUMN shed_kw FLOAT DEFAULT 0;
    """,
    """
    CREATE TABLE logs (
        seq {serial}, id TEXT NOT NULL UNIQUE, start_ts FLOAT NOT NULL, packed {bytes} NOT NULL
    );
    CREATE INDEX logs_by_start ON logs (start_ts);
    """,
)

# Those after `seq`, which only keeps the rows in order.
COLUMNS = {
    "state": ("name", "number", "bytes"),
    "offers": ("id", "epoch", "start_ts", "end_ts", "json"),
    "awards": ("start_ts", "end_ts", *Interval.__struct_fields__[2:]),
    "samples": tuple(map(stored_name, Sample._fields)),
    "accounts": ("id", "start_ts", "json"),
    "shares": ("id", "start_ts", "packed", "drivers"),
    "stays": Stay._fields,
    "unsent": ("id",),  # of the offers that are not known to have reached the broker
    "commands": StoredCommand._fields,
    "logs": ("id", "start_ts", "packed"),
}
_ADDED_IN = {"stays": 2, "unsent": 3, "commands": 4, "logs": 8}
# The version that added each column, and what it is in a store before that.
_NEW_COLUMNS = {
    **dict.fromkeys(("billed_kw", "bill_usd", "spot_kwh", "demand_usd", "hurried"), (5, "0")),
    "drivers": (6, "NULL"),
    **dict.fromkeys(("asked_kw", "up_lack_kw", "down_lack_kw", "vehicles_kw", "shed_kw"), (7, "0")),
    "parts": (7, "'[]'"),
}


def tables_of(version: int) -> list[str]:
    """A store that is only read keeps its version, and so lacks the later tables."""
    return [table for table in COLUMNS if _ADDED_IN.get(table, 1) <= version]


def selected(table: str, version: int) -> str:
    """Its columns for a query, with constants for those that such a store lacks."""
    added = ((column, *_NEW_COLUMNS.get(column, (1, ""))) for column in COLUMNS[table])
    return ", ".join(column if since <= version else before for column, since, before in added)


def check_version(version: int, place: object) -> int:
    if version > len(MIGRATIONS):
        raise InputError(
            f"{place}: its schema is version {version}, and this regfleet knows up to"
            f" {len(MIGRATIONS)}; upgrade regfleet"
        )
    return version
