"""Logs as the Nordic operators take them, in MW that are positive to inject."""

import re
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import polars as pl

from regfleet.daemon.host.config import Config
from regfleet.daemon.host.exports import whole_file
from regfleet.daemon.store.interface import LogMinute
from regfleet.errors import InputError
from regfleet.models.arrays import Floats
from regfleet.models.market.products import Product
from regfleet.models.market.rules import Market

_SERVICES = {"both": "Fcrn", "up": "FcrdUp", "down": "FcrdDo"}


def service_of(product: Product) -> str:
    return _SERVICES[product.direction]


def reserves_named(market: Market, names: list[str] | None) -> list[Product]:
    """All of them, if none is named."""
    known = {product.name: product for product in market.products if product.reserve}
    if not known:
        raise InputError(f"the market {market.name} has no frequency reserves; see --market")
    if unknown := set(names or ()) - known.keys():
        raise InputError(f"--product: expected {' or '.join(known)}, not {min(unknown)!r:.40}")
    return [product for name, product in known.items() if name in (names or known)]


@dataclass(frozen=True)
class LogFolder:
    path: Path
    resource: str
    area: str

    @classmethod
    def of(cls, path: Path, config: Config, market: Market, *, simulated: bool) -> "LogFolder":
        """What is not a live fleet's says so in its name."""
        assert market.frequency
        marks = {"Simulated-": simulated, "Practice-": config.practice, "Shadow-": config.shadow}
        name = re.sub(r"[^A-Za-z0-9]", "-", str(config.resource_id or "Fleet"))
        try:
            path.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=path).close()  # now, and not after an hour of testing
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}") from None
        return cls(path, "".join(filter(marks.get, marks)) + name, market.frequency.area)

    def write(
        self,
        product: Product,
        test: str,
        rows: Floats,
        period_s: float,
        more: Mapping[str, Floats | pl.Expr] | None = None,
    ) -> Path:
        """`rows` are as `LogMinute.of` gives them."""
        first, last = (f"{datetime.fromtimestamp(ts, UTC):%Y%m%dT%H%M}" for ts in rows[[0, -1], 0])
        parts = self.resource, service_of(product), test, self.area, "UTC", f"{first}-{last}"
        path = self.path / f"{'_'.join(parts)}_{1000 * period_s:.0f}ms.csv"
        table = _table(product, rows).with_columns(**(more or {})).fill_nan(None)
        with whole_file(path) as draft:
            table.write_csv(
                draft,
                line_terminator="\r\n",
                float_precision=4,
                datetime_format="%Y%m%dT%H%M%S%.3f",
            )
        return path


def _table(product: Product, rows: Floats) -> pl.DataFrame:
    assert product.reserve
    of = dict(zip((*LogMinute.SHARED, *LogMinute.EACH), rows.T, strict=True))
    x, band_hz = service_of(product), product.reserve.full_hz - product.reserve.from_hz
    minutes = of["endurance_minutes"]

    def mw(kw: Floats) -> Floats:
        return np.round(kw / 1000, 4) + 0.0  # which is never -0

    return pl.DataFrame(
        {
            "DateTime": np.round(1000 * of["ts"]).astype("datetime64[ms]"),
            "InsAcPow": mw(-of["power_kw"]),
            "GridFreq": of["hz"],
            "CalcBaseline": mw(-of["baseline_kw"]),
            "Pmin": mw(-of["most_kw"]),
            "Pmax": mw(-of["least_kw"]),
            f"Cap_{x}": mw(of["maintained_kw"]),
            f"ContStatus_{x}": (of["sold_kw"] > 0).astype(int),
            f"RegStr_{x}": mw(of["sold_kw"] / band_hz),
            f"Activated_{x}": mw(of["activated_kw"]),
            f"ResSize_{x}": np.where(np.isfinite(minutes), minutes, np.nan),
            f"NEM_MW_{x}": mw(-of["restoring_kw"]),
            f"NEM_{x}": of["restoring"].astype(int),
            f"AEM_{x}": of["alert"].astype(int),
        }
    )
