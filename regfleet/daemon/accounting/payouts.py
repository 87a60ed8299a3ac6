"""What each driver drew, saved and is owed."""

from operator import attrgetter

import msgspec
import numpy as np

from regfleet.daemon.accounting.statement import block_amounts, shared_out
from regfleet.daemon.host.exports import csv_text
from regfleet.daemon.store.interface import Shares, Store, currency_of
from regfleet.models.arrays import Floats
from regfleet.models.market.currency import public


class Payout(msgspec.Struct, frozen=True):
    energy_kwh: float
    energy_money: float
    saving_money: float  # over the same energy charged on arrival, under the same tariff
    regulation_money: float
    payout_money: float  # the revenue share of that


class DriverPayout(Payout, frozen=True):
    driver: str  # as a gateway gave it


class Payouts(msgspec.Struct, frozen=True):
    """`drivers` and `unnamed` add up to `total`, to the cent."""

    start: float
    end: float
    shadow: bool
    practice: bool
    currency: str
    revenue_share: float
    estimated_blocks: int
    total: Payout
    unnamed: Payout  # all that belongs to no named driver
    drivers: list[DriverPayout]

    def csv(self) -> str:
        # A spreadsheet takes nothing that starts so for a formula, date or number.
        lines: list[tuple[str, Payout]] = [(f"driver/{d.driver}", d) for d in self.drivers]
        lines += [("unnamed", self.unnamed), ("total", self.total)]
        fields = Payout.__struct_fields__
        amounts = (public(name, self.currency) for name in fields)
        rows = ((name, *attrgetter(*fields)(line), int(self.shadow)) for name, line in lines)
        return csv_text(("driver", *amounts, "shadow"), rows, practice=self.practice)


def payouts(
    store: Store,
    start: float,
    end: float,
    revenue_share: float,
    *,
    shadow: bool = False,
    practice: bool = False,
) -> Payouts:
    """Of the settled blocks that start in a span. One driver's cents depend on all the others."""
    accounts = store.accounts(start, end).values()
    places, amounts = shared_out(store, accounts, _drivers, [""])
    # The unnamed also get what no device accounts for.
    total = np.array([block_amounts(account.block) for account in accounts]).reshape(-1, 4)
    amounts[:4, 0] += total.sum(axis=0) - amounts[:4].sum(axis=1)
    names = sorted(places)
    kwh, pay, cost, _, saving = amounts[:, [places[name] for name in names]]
    cents = np.array([_hundredths(row) for row in (kwh, cost, saving, pay, revenue_share * pay)])
    unnamed, rest = cents[:, 0] / 100, cents[:, 1:] / 100
    return Payouts(
        start=start,
        end=end,
        shadow=shadow,
        practice=practice,
        currency=currency_of(store.state()),
        revenue_share=revenue_share,
        estimated_blocks=sum(account.block.estimated for account in accounts),
        total=Payout(*(cents.sum(axis=1) / 100).tolist()),
        unnamed=Payout(*unnamed.tolist()),
        drivers=[DriverPayout(*line) for line in zip(*rest.tolist(), names[1:], strict=True)],
    )


def _drivers(shares: Shares) -> list[str]:
    return list(shares.drivers or [""] * len(shares.labels))


def _hundredths(amounts: Floats) -> Floats:
    """Whole ones that add up to the rounded sum. The largest remainders are rounded up."""
    exact = 100 * amounts
    whole = np.floor(exact)
    spare = int(np.floor(exact.sum() + 0.5 + 1e-6) - whole.sum())
    whole[np.argsort(whole - exact, kind="stable")[:spare]] += 1
    return np.asarray(whole + 0.0)  # and so no -0.0
