"""The page as HTML. It has no script, fetches nothing, and never holds its own link."""

import base64
import hashlib
from datetime import datetime, timedelta
from importlib import resources
from zoneinfo import ZoneInfo

import jinja2

from regfleet.commands import DriverView
from regfleet.models.market.currency import amount
from regfleet.portal.forms import DAYS_AHEAD
from regfleet.portal.wording import NOTICES, TROUBLES, day_name, words

_FILES = resources.files("regfleet.portal")
_STYLE = (_FILES / "page.css").read_text("utf-8")
_TEMPLATE = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True).from_string(
    (_FILES / "page.html").read_text("utf-8"), {"style": _STYLE, "amount": amount}
)
_STYLE_HASH = base64.b64encode(hashlib.sha256(_STYLE.encode()).digest()).decode()

HEADERS = {
    "Content-Security-Policy": f"default-src 'none'; style-src 'sha256-{_STYLE_HASH}';"
    " img-src data:; form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
    "X-Content-Type-Options": "nosniff",
    "X-Robots-Tag": "noindex, nofollow",
    "Server": "regfleet",
}


def trouble_page(operator: str, status: int, said: str = "") -> str:
    trouble = TROUBLES.get(status, TROUBLES[500])
    return _TEMPLATE.render(
        operator=operator, said=said, notice=NOTICES.get(said), trouble=trouble, gone=status == 404
    )


def driver_page(operator: str, view: DriverView, zone: ZoneInfo, said: str) -> str:
    now = datetime.fromtimestamp(view.now, zone)
    days = [now.date() + timedelta(ahead) for ahead in range(DAYS_AHEAD)]
    stays = [
        (
            stay,
            words(stay, view.now, zone),
            datetime.fromtimestamp(max(stay.departure or 0, view.now), zone),
        )
        for stay in view.stays
    ]
    return _TEMPLATE.render(
        operator=operator,
        said=said,
        notice=NOTICES.get(said),
        view=view,
        now=now,
        days={day: day_name(day, now.date()).capitalize() for day in days},
        stays=stays,
    )
