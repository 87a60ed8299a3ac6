"""The process in which Apprise runs: one question in, one answer out, both as JSON.

No answer holds anything of a URL, and whatever Apprise and its libraries log goes nowhere.
"""

import json
import logging
import os
import re
import signal
import sys

import apprise

from regfleet.daemon.monitoring.notifications import UNANSWERED

READ_S = 45.0  # Apprise's own 4 s is less than many a hook takes to answer
LIFE_S = 90  # so that it ends even if the daemon is killed while a server hangs


class _Status(logging.Handler):
    """Apprise tells how a server answered only in its log."""

    failure = "unreachable, or refused"

    def emit(self, record: logging.LogRecord) -> None:
        if found := re.search(r"\berror=([45]\d\d)\b", record.getMessage()):
            self.failure = f"the server answered {found[1]}"
        elif "Read timed out" in record.getMessage():
            self.failure = UNANSWERED


def service_of(url: str) -> apprise.NotifyBase | None:
    try:
        return apprise.Apprise.instantiate(url)
    except Exception:  # its parsers are many, and one bad URL must cost only itself
        return None


def name_of(url: str) -> str | None:
    service = service_of(url)
    return None if service is None else str(service.service_name)


def send(url: str, title: str, body: str, tone: str) -> str | None:
    """Why it failed, if it did."""
    if (service := service_of(url)) is None:
        return "Apprise cannot use the URL"
    if service.overflow_mode == apprise.OverflowMode.UPSTREAM:
        service.overflow_mode = apprise.OverflowMode.TRUNCATE  # or it is refused at every try
    logging.getLogger("apprise").addHandler(status := _Status())
    logging.getLogger("apprise").setLevel(logging.DEBUG)
    if apprise.Apprise(service).notify(body, title, tone, apprise.NotifyFormat.TEXT):
        return None
    return status.failure


def main() -> None:
    if sys.platform != "win32":
        os.nice(10)  # loading Apprise takes about a second of CPU
        signal.alarm(LIFE_S)
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # whatever a plugin prints must not land in the answer
    apprise.URLBase.socket_read_timeout = READ_S
    question = json.load(sys.stdin)
    with answers:
        names = "urls" in question
        json.dump([name_of(u) for u in question["urls"]] if names else send(**question), answers)
    os._exit(0)  # at once, since a message counts as sent only when this process has ended


if __name__ == "__main__":
    main()
