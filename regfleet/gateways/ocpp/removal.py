"""Taking our profiles off removed chargers, where they could strand the next driver."""

import asyncio
from collections.abc import Sequence

import structlog
from msgspec.structs import replace

from regfleet.gateways.adapter import DeviceError, resting_kw
from regfleet.gateways.ocpp.charger import Charger
from regfleet.gateways.ocpp.settings import OcppSettings
from regfleet.gateways.running.writer import RELEASE_S

log = structlog.get_logger()


async def clear_removed(
    chargers: Sequence[Charger], before: OcppSettings, after: OcppSettings
) -> str | None:
    """Returns a fault that names those which someone must see to."""
    places = {(device.identity, device.connector) for device in after.devices}
    gone = [c for c in chargers if (c.settings.identity, c.settings.connector) not in places]
    if not gone:
        return None
    # They are still wired to their sites, even to one that has left the settings with them.
    sites = {site.id: site for site in (*before.sites, *after.sites)}
    wired = (*after.devices, *(charger.settings for charger in gone))
    devices = tuple(replace(d, id=str(n), safe_kw=None) for n, d in enumerate(wired))
    whole = replace(after, devices=devices, sites=tuple(sites.values()))
    shares = zip(devices, resting_kw(whole, [True] * len(devices)), strict=True)
    tight = {device.site for device, kw in shares if kw < device.rating_kw - 1e-6}
    done = await asyncio.gather(*(_dismiss(c, c.settings.site not in tight) for c in gone))
    left = [repr(charger.settings.id) for charger, ok in zip(gone, done, strict=True) if not ok]
    return f"our profiles may still limit these chargers: {', '.join(left)}" if left else None


async def _dismiss(charger: Charger, site_bears_it: bool) -> bool:
    try:
        async with asyncio.timeout(RELEASE_S):
            await charger.dismiss(site_bears_it)
    except (DeviceError, TimeoutError) as error:
        log.warning("profiles_left", device=charger.settings.id, cause=str(error) or "no answer")
        return False
    return True
