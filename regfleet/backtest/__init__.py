"""The aggregator, on history. These names are the Python API of docs/how-to/backtest.md."""

from regfleet.backtest.case import Case
from regfleet.backtest.experiments import compare, sweep
from regfleet.backtest.exports import write_csv, write_stays
from regfleet.backtest.report import write_report
from regfleet.backtest.runner import Result, run
from regfleet.errors import InputError
from regfleet.readers.options import ReadOptions

__all__ = [
    "Case",
    "InputError",
    "ReadOptions",
    "Result",
    "compare",
    "run",
    "sweep",
    "write_csv",
    "write_report",
    "write_stays",
]
