"""Picks one node's rows from a table of prices, and refuses a mix of several."""

import re
from collections.abc import Collection

import numpy as np

from regfleet.models.arrays import Bools, Floats, Ints
from regfleet.readers.tables.header import Holds
from regfleet.readers.tables.names import squashed
from regfleet.readers.tables.table import Labels, Table
from regfleet.readers.tables.text import listed, quoted

_NAMES = (
    *("pnode_name", "pnode_id", "location_name", "location_id", "location", "node"),
    *("price_area", "bidding_zone", "settlement_point_name", "settlement_point"),
)
_BIDDING_ZONE = re.compile(r"(?:bzn|mba)?((?:se|dk|no)[1-5]|fi)")


def is_bidding_zone(name: str) -> bool:
    return bool(_BIDDING_ZONE.fullmatch(squashed(name)))


def zone_rows(table: Table, columns: list[Labels], keep: Bools, zone: str, shared: bool) -> Bools:
    """Those of a market's bidding zone. Any zone's will do for a price that all have `shared`."""
    for column in columns:
        matches = [
            (_BIDDING_ZONE.fullmatch(squashed(text)), text) for text in column.distinct(keep)
        ]
        if zones := {found[1]: text for found, text in matches if found}:
            chosen = zones.get(squashed(zone)) or (min(zones.values()) if shared else None)
            if chosen and len(matches) > 1 and not shared:
                table.warn(f"of several areas, only {quoted(chosen)} is read (see --node)")
            if chosen:
                return keep & column.where(squashed(chosen).__eq__)
            table.warn(
                f"the prices are for {listed(list(zones.values()))}, and the market is in {zone}"
            )
    return keep


class Nodes:
    """Any column of text that has no other use may turn out to name the nodes."""

    def __init__(self, table: Table, used: Collection[int]) -> None:
        header, self._table = table.header, table
        named = [at for name in _NAMES if (at := header.find(name)) is not None]
        texts = [at for at in header.columns if header.holds(at) is Holds.TEXT]
        self._named = [Labels(at) for at in named]
        self._others = [Labels(at) for at in texts if at not in (*named, *used)]
        self.columns = [*self._named, *self._others]

    def rows(self, keep: Bools) -> tuple[Bools, str | None]:
        """Those of one node, and its name if the table gives one."""
        table, node = self._table, self._table.options.node
        if node is not None and keep.any():
            whole = self._matching(keep, str(node))
            for part in [str(node)] if whole.any() else str(node).split(","):
                if (chosen := self._matching(keep, part)).any():
                    keep = chosen
                elif self._named:
                    choices = listed(self._named[0].distinct(keep))
                    raise table.error(f"no node {node!r}; it has {choices}")
        for column in self._named:  # a name can cover several numbered nodes
            if len(found := column.distinct(keep)) > 1:
                raise table.error(f"holds several nodes; choose one of {listed(found)} with --node")
        return keep, next((name for c in self._named[:1] for name in c.distinct(keep)), None)

    def _matching(self, keep: Bools, node: str) -> Bools:
        for columns in (self._named, self._others):
            chosen = keep & np.any([c.where(squashed(node).__eq__) for c in columns], axis=0)
            if chosen.any():
                break
        return np.asarray(chosen)

    def refuse_mixed(self, start: Floats, rows: Ints) -> None:
        """Call where `rows` have many prices for each start."""
        table = self._table
        for column in self._others:
            labels = np.nan_to_num(column.numbers(hash))
            if len(set(zip(start, labels[rows], strict=True))) > 1.25 * len(np.unique(start)):
                found = listed(column.distinct(np.isin(np.arange(len(labels)), rows)))
                cause = f"holds several series; choose one of {found} with --node"
                cause += f", after {table.options.node} and a comma" * bool(table.options.node)
                raise table.error(cause, column=column.column)
        if (node := table.options.node) is not None and not self._named:
            cause = f"many prices share each time, and no column names {quoted(str(node))}"
            raise table.error(f"{cause}; pass --column node=HEADER")
