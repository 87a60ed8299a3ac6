"""All that these tests know of regfleet's internals. When a module moves, mend this file."""

from msgspec import to_builtins

from regfleet.daemon.store.sqlite import SqliteStore
from regfleet.models.market.currency import Public
from tests.support.bench import Bench
from tests.support.cars import leave_short

open_sqlite = SqliteStore.open

_BLOCK = ("start", "end", "ticks", "score", "regulation_usd", "energy_usd", "wear_usd")
_AWARD = ("start", "end", "baseline_kw", "up_kw", "down_kw")
_STAY = ("arrival", "departure", "to_target_kwh", "charge_kw")


def recalled(store, now):
    """What a daemon knows once it has started on a store."""
    bench = Bench(store, now)
    aggregator, accounts = bench.daemon.aggregator, bench.daemon.accounts
    arrivals = aggregator.arrivals.log()
    known = {
        "offers": sorted(aggregator.book.offers),
        "sent_again": {s: bench.sent(f"offer/{s}") for s in ("day-ahead", "hour-ahead")},
        "awards": [_fields(award, _AWARD) for award in aggregator.book.awards],
        "accounts": [_fields(block, _BLOCK) for block in accounts.recent],
        "rolling_score": bench.metric("rolling_score"),
        "arrivals_since": aggregator.arrivals.since,
        "arrivals": {name: getattr(arrivals, name).tolist() for name in _STAY},
    }
    if "overrides" in store.state():
        known |= {
            "pause": to_builtins(aggregator.interventions.pause),
            "overrides": to_builtins(bench.daemon.device_table.overrides.by_label()),
            "commands": [stored.detail for stored in bench.daemon.commands.latest],
            "stays": aggregator.drivers.log.need_kwh.tolist(),
            "damaged": bench.problems("state_damaged"),
        }
    # The block that was left open can be settled only from the stored samples.
    bench.now += 3600
    bench.signal(0)  # the first after a start is let pass
    bench.signal(0)
    bench.flush()
    assert not bench.daemon.write_queue.failure
    (block,) = (block for block in accounts.recent if block.start <= now < block.end)
    return known | {"left_open": _fields(block, ("start", "ticks", "awarded_ticks"))}


def stays_after_one_ends(store, now):
    bench = Bench(store, float(now))
    leave_short(bench, "car")
    bench.flush()
    return store.stays(now, 9).labels.tolist()


def _fields(record, names):
    return {name: getattr(Public(record, "USD"), name) for name in names}
