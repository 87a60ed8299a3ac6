"""A whole store, row by row, into another."""

import itertools
from collections.abc import Iterator

from regfleet.daemon.store.interface import StoreError
from regfleet.daemon.store.schema import COLUMNS, MIGRATIONS, selected, tables_of
from regfleet.daemon.store.sql import Row, Sql, insert

PAGE_ROWS = 5000
PAGE_SHARES = 20  # each can be megabytes


def copy_tables(source: Sql, target: Sql, source_version: int) -> dict[str, int]:
    """Copy, then read both again and compare every value. Returns each table's count of rows."""
    if held := [
        table for table in COLUMNS if any(target.execute(f"SELECT 1 FROM {table} LIMIT 1"))
    ]:
        raise StoreError(f"the target already holds records, in {', '.join(held)}")
    counts = dict.fromkeys(tables_of(source_version), 0)
    for table in counts:
        for page in _pages(source, table, source_version):
            target.executemany(insert(table), page)
            counts[table] += len(page)
        pairs = itertools.zip_longest(_pages(source, table, source_version), _pages(target, table))
        if any(original != copy for original, copy in pairs):
            raise StoreError(f"the copy of {table} differs from the original")
    return counts


def _pages(sql: Sql, table: str, version: int = len(MIGRATIONS)) -> Iterator[list[Row]]:
    query = (
        f"SELECT seq, {selected(table, version)} FROM {table} WHERE seq > ? ORDER BY seq LIMIT ?"
    )
    seq, size = 0, PAGE_SHARES if table == "shares" else PAGE_ROWS
    while rows := list(sql.execute(query, (seq, size))):
        seq = rows[-1][0]
        yield [row[1:] for row in rows]
