"""The sites that the gateways list, searched and paged as the devices are."""

import asyncio

import msgspec
import numpy as np

from regfleet.daemon.daemon import Daemon
from regfleet.daemon.monitoring.sites import site_states, tariff_name
from regfleet.daemon.web.devices import known
from regfleet.daemon.web.search import AT_ONCE, Search


class Site(msgspec.Struct, frozen=True):
    gateway: str
    id: str
    state: str
    tariff: str | None
    devices: int
    devices_kw: float  # of those that are measured
    meter_kw: float | None
    import_kw: float | None  # its limits
    export_kw: float | None
    fuse_a: float | None
    peak_kw: float | None  # that this month's bill already covers, while a demand charge counts


class FoundSites(msgspec.Struct, frozen=True):
    total: int
    matching: int
    offset: int
    limit: int
    sites: tuple[Site, ...]


class SiteList:
    def __init__(self, daemon: Daemon) -> None:
        self._daemon, self._searching = daemon, asyncio.Lock()

    async def search(self, search: Search, now: float) -> FoundSites:
        """Those in trouble come first."""
        aggregator, fleet = self._daemon.aggregator, self._daemon.aggregator.fleet
        async with self._searching:
            labels: list[str] = []
            rows: list[int] = []
            for gateway in list(self._daemon.device_table.gateways.values()):
                for number, id_ in gateway.site_ids.items():  # which a new list replaces whole
                    if len(rows) % AT_ONCE == AT_ONCE - 1:
                        await asyncio.sleep(0)
                    if number in fleet.sites.rows:
                        labels.append(f"{gateway.name}/{id_}")
                        rows.append(fleet.sites.rows[number])
            found = await search.among(labels.__getitem__, np.arange(len(rows)))
        states, slots, table = site_states(aggregator, now), fleet.slots, fleet.sites.table
        names = [*states, "empty"]
        state = np.select(list(states.values()), range(len(states)), len(states))
        own = np.array(rows, dtype=np.int64)[found]
        found = found[np.argsort(np.minimum(state[own], names.index("metered")), kind="stable")]
        counts, power_kw = (
            np.bincount(slots.site + 1, weights, len(table) + 1)[1:]
            for weights in (None, slots.power_kw * fleet.metered(now))
        )
        limit_kw = np.append(fleet.sites.limits.limit_kw, np.nan)

        def site(label: str, row: int) -> Site:
            (gateway, _, id_), s = label.partition("/"), table.row(row)
            return Site(
                gateway=gateway,
                id=id_,
                state=names[state[row]],
                tariff=tariff_name(fleet, int(s.tariff)),
                devices=int(counts[row]),
                devices_kw=float(power_kw[row]),
                meter_kw=known(s.meter_kw) if s.meter_at >= fleet.silent_before(now) else None,
                import_kw=known(limit_kw[s.import_limit]),
                export_kw=known(limit_kw[s.export_limit]),
                fuse_a=known(s.fuse_a),
                peak_kw=known(s.paid_kw) if s.window_s else None,
            )

        offset, page = search.page(found)
        sites = tuple(site(labels[at], rows[at]) for at in page)
        return FoundSites(len(rows), len(found), offset, search.limit, sites)
