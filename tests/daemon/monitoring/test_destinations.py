"""The real Apprise, against a web hook on loopback."""

import asyncio
import sys

import pytest

from regfleet.daemon.host.config import NotifyConfig, load_config
from regfleet.daemon.monitoring.notifications import UNANSWERED, destinations
from regfleet.daemon.monitoring.notifications.destinations import (
    Destination,
    deliver,
    read_destinations,
)
from regfleet.daemon.monitoring.notifications.outbox import Outbox
from regfleet.daemon.monitoring.notifications.wording import Notice
from regfleet.errors import InputError
from tests.support.web_hook import SECRET, web_hook

NOTICE = Notice("title", "a & <b>\nc", "warning")


@pytest.fixture
def hook():
    with web_hook() as running:
        yield running


def test_a_bad_url_is_known_by_its_line_and_costs_no_other(hook, tmp_path, capfd):
    file = tmp_path / "urls"
    file.write_text(f"\ufeff# ours\r\nnonsense://{SECRET}\r\n\r\n {hook.url} \r\n{hook.url}\r\n")
    bad, good = read_destinations(NotifyConfig(str(file)))
    assert bad.fault == "line 2 of notify.urls_file is not a URL that Apprise can use"
    assert (good.url, good.fault) == (hook.url, None)
    assert str(good) == "line 4 of notify.urls_file (JSON)"
    assert SECRET not in repr((bad, good, capfd.readouterr()))
    assert hook.asked == 0


@pytest.mark.parametrize(
    ("content", "cause"),
    [(None, "No such file"), (b"# none\n", "expected 1 to 20"), (b"\xff\xfej\0", "not UTF-8")],
)
def test_a_bad_file_is_an_error(tmp_path, content, cause):
    if content:
        (tmp_path / "urls").write_bytes(content)
    with pytest.raises(InputError, match=f"notify.urls_file .*urls: {cause}"):
        read_destinations(NotifyConfig(str(tmp_path / "urls")))


def test_a_url_in_place_of_the_file_is_refused_and_not_repeated():
    with pytest.raises(InputError, match="must name a file") as refusal:
        load_config(None, {"REGFLEET_NOTIFY_URLS_FILE": f"json://127.0.0.1:1/{SECRET}"}, {})
    assert SECRET not in str(refusal.value)


def test_without_the_extra_the_error_names_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "apprise", None)
    assert read_destinations(NotifyConfig()) == ()
    with pytest.raises(InputError, match=r"pip install 'regfleet\[notify\]'"):
        read_destinations(NotifyConfig("urls"))


def test_a_refusal_gives_its_status_and_a_service_that_takes_html_gets_text(hook, capfd):
    destination = Destination(f"{hook.url}?format=html", 1, "JSON")
    hook.status = 403
    assert asyncio.run(deliver(destination, NOTICE)) == "the server answered 403"
    hook.status = 200
    assert asyncio.run(deliver(destination, NOTICE)) is None
    assert hook.received[0]["message"].replace("&nbsp;", " ") == "a &amp; &lt;b&gt;<br/>c"
    assert capfd.readouterr() == ("", "")


def test_a_server_that_hangs_is_given_up_on(hook, monkeypatch):
    hook.status = None
    monkeypatch.setattr(destinations, "TIMEOUT_S", 1.0)
    hanging = Destination(f"{hook.url}?rto=600", 1, "JSON")
    assert asyncio.run(deliver(hanging, NOTICE)) == UNANSWERED


def test_a_slow_server_is_waited_for_and_one_that_never_answers_is_not_asked_again(hook):
    async def send_twice(url):
        outbox = Outbox(deliver, lambda: now[0], {}, lambda: None)
        outbox.address([Destination(url, 1, "JSON")])
        outbox.post(NOTICE)
        for now[0] in (0, 1e6):
            outbox.send_due()
            await asyncio.gather(*outbox._tasks)
        return [finding.kind for finding in outbox.findings()]

    now, hook.delay_s = [0], 4.2  # past Apprise's own patience
    assert (asyncio.run(send_twice(hook.url)), hook.asked) == ([], 1)
    hook.status = None
    assert asyncio.run(send_twice(f"{hook.url}?rto=0.2")) == ["notification_failing"]
    assert hook.asked == 2
