"""The currency that a table's prices are in."""

from regfleet.readers.tables.table import Table
from regfleet.readers.tables.text import quoted
from regfleet.readers.tables.units import PER_MWH, currencies_in

_DKK_PER_EUR = 7.46038  # the central rate of ERM II


def stated_currencies(table: Table, field: str, column: int, labels: list[str]) -> list[str]:
    """Those that fit all that is said: by `labels`, the column's name, and its first cells.

    Nothing said fits any, and gives none. A unit that the user gave outranks the table.
    """
    header = table.header
    unit_column = header.unit_column(PER_MWH, column)
    texts = [header.label(column), *header.sample(column), *labels]
    texts += header.sample(unit_column) if unit_column is not None else []
    said = currencies_in(table.options.units.get(field, "")) or currencies_in(" ".join(texts))
    if not said:  # a table is in one currency, unless it says otherwise
        priced = (header.label(at) for at in header.columns if header.has_unit(PER_MWH, at))
        said = currencies_in(" ".join([*table.titles, *priced]))
    if not said:
        return ["USD"] * (["datetime", "beginning", "ept"] in header.words)  # Data Miner's
    first, *others = said.values()
    if fitting := [code for code in first if all(code in other for other in others)]:
        return fitting
    raise table.error(
        f"{quoted(header.names[column])} mixes currencies: {' and '.join(said)}", column=column
    )


def rate_to(table: Table, stated: list[str], currency: str | None, column: int) -> float:
    """What to divide the column by, to have it in `currency`."""
    if not stated or currency in (None, *stated):
        return 1.0
    rate = table.options.exchange_rate
    if rate is None and (stated, currency) == (["DKK"], "EUR"):
        rate = _DKK_PER_EUR
        table.warn(f"DKK is converted at its peg, {rate} for one EUR (see --exchange-rate)")
    if rate is None:
        raise table.error(
            f"the prices are in {stated[0]}, and the market's currency is {currency}; choose a"
            f" market in {stated[0]}, or pass --exchange-rate with the {stated[0]} for one"
            f" {currency}",
            column=column,
        )
    return rate
