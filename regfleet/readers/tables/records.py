"""JSON objects as the rows of a table, with their keys as its header."""

import json
from collections.abc import Iterator, Mapping, Sequence
from datetime import timedelta
from itertools import chain, islice

from regfleet.errors import InputError
from regfleet.readers.options import ReadOptions
from regfleet.readers.tables.cells import from_lists
from regfleet.readers.tables.header import SAMPLE_ROWS, Header
from regfleet.readers.tables.kinds import Kind, kind_of, refusal
from regfleet.readers.tables.names import squashed
from regfleet.readers.tables.table import Table


def json_records(text: str, source: str) -> Sequence[object]:
    try:
        document = json.loads(text)
    except json.JSONDecodeError as error:
        cut = "; the file seems cut short" if error.pos >= len(text.rstrip()) else ""
        raise InputError(f"{source}, line {error.lineno}: not JSON: {error.msg}{cut}") from None
    except (RecursionError, ValueError):
        raise InputError(f"{source}: JSON nested too deeply, or with an absurd number") from None
    if isinstance(document, dict):
        lists = [key for key, value in document.items() if isinstance(value, list)]
        usual = [key for key in lists if squashed(key) in ("items", "sessions", "data", "records")]
        document = document[(usual or lists)[0]] if usual or len(lists) == 1 else None
    if not isinstance(document, list):
        raise InputError(f"{source}: expected a JSON list, or one under 'items' or '_items'")
    return document


def record_table(
    records: Sequence[object], source: str, options: ReadOptions, kinds: Sequence[Kind]
) -> Table:
    def items() -> Iterator[Mapping[str, object]]:
        for number, record in enumerate(records, 1):
            if not isinstance(record, Mapping):
                raise InputError(f"{source}, item {number}: expected an object")
            yield _flat(record)

    def rows() -> Iterator[list[str]]:
        return ([as_text(item.get(name), options) for name in names] for item in items())

    if not records:
        raise InputError(f"{source}: has no items")
    names = list(dict.fromkeys(chain.from_iterable(items())))
    header = Header(names, options, lambda: islice(rows(), SAMPLE_ROWS))
    if not kind_of(header, kinds):
        raise refusal(source, [header], kinds)
    return Table(source, header, from_lists(rows(), len(names), 1), options, "item")


def _flat(record: Mapping[str, object]) -> Mapping[str, object]:
    """With the fields of the first object in each nested list, as `list.field`."""
    nested = {
        f"{name}.{field}": inner
        for name, value in record.items()
        if isinstance(value, list) and value and isinstance(value[0], Mapping)
        for field, inner in value[0].items()
    }
    return {**record, **nested} if nested else record


def as_text(value: object, options: ReadOptions) -> str:
    """A typed cell as the text that the column parsers read back to the same value."""
    if isinstance(value, float):
        return repr(value).removesuffix(".0").replace(".", options.decimal or ".")
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds(), 3), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return "" if value is None else str(value).encode(errors="replace").decode()
