"""Blocks of text cells. Polars splits them, and parses their numbers and dates."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import TextIO

import numpy as np
import polars as pl
from numpy.typing import NDArray

from regfleet.models.arrays import Ints

Lines = NDArray[np.int32]
Rows = tuple[pl.DataFrame, Lines]  # and the line on which each begins

BLOCK_CHARACTERS = 2_000_000
BLOCK_CELLS = 200_000
_SPARE_CELLS = 4  # read beyond the header's last, to catch a row that has too many
_LONGEST_CELL_LINES = 100


def distinct(cells: pl.Series) -> tuple[list[str], Ints]:
    """Each text once, and which of them is in each row."""
    texts = cells.unique(maintain_order=True)
    return texts.to_list(), cells.cast(pl.Enum(texts)).to_physical().to_numpy().astype(np.int64)


def split(text: str, delimiter: str, width: int, first: int = 1) -> Rows:
    """Whole lines of delimited text. A short row ends in blanks, and a long one in spare cells."""
    if '"' in text:  # one that encloses no cell would cost the whole block, so it becomes a letter
        cell = rf'(?<![^{delimiter}\n]) *("[^"]*+(?:""[^"]*+)*+") *(?![^{delimiter}\n])|"'
        text = "".join(["\u201d" if part is None else part for part in re.split(cell, text)])
    frame = pl.read_csv(
        text.encode(),
        has_header=False,
        separator=delimiter,
        schema=_schema(width + _SPARE_CELLS),
        empty_string_is_null=False,
        missing_columns="insert",
        extra_columns="ignore",
        truncate_ragged_lines=True,
        raise_if_empty=False,
    ).fill_null("")
    lines = np.arange(first, first + len(frame), dtype=np.int32)
    if len(frame) <= text.count("\n", 0, -1):  # a quoted cell runs over several lines
        breaks = frame.select(pl.sum_horizontal(pl.all().str.count_matches("\n"))).to_series()
        lines[1:] += breaks.cum_sum().to_numpy()[:-1].astype(np.int32)
    return frame, lines


def from_text(head: str, rest: TextIO, delimiter: str, width: int, first: int) -> Iterator[Rows]:
    while text := head + rest.read(BLOCK_CHARACTERS) + rest.readline(BLOCK_CHARACTERS):
        parts, quotes = [text], text.count('"')
        while quotes % 2 and len(parts) <= _LONGEST_CELL_LINES:
            parts.append(rest.readline(BLOCK_CHARACTERS))
            quotes += parts[-1].count('"')
        text, head = "".join(parts), ""
        yield split(text, delimiter, width, first)
        first += text.count("\n")


def from_lists(rows: Iterable[Sequence[str]], width: int, first: int) -> Iterator[Rows]:
    rows = iter(rows)
    while block := list(islice(rows, max(1, BLOCK_CELLS // width))):
        lines = np.arange(first, first + len(block), dtype=np.int32)
        yield pl.DataFrame(block, _schema(width), orient="row"), lines
        first += len(block)


def _schema(width: int) -> pl.Schema:
    return pl.Schema({str(at): pl.String() for at in range(width)})
