"""The portal and the daemon as real processes, on Mosquitto with the shipped ACL."""

import contextlib
import time

from regfleet.demo.broker import free_port
from tests.daemon.commands.test_processes import Site
from tests.support.depot import car
from tests.support.peer import eventually, peer
from tests.support.portal import fetch, press, stay_on
from tests.support.processes import command, get


def test_a_press_reaches_the_daemon_under_a_login_that_can_do_no_more(tmp_path):
    port, links = free_port(), ("--links", tmp_path / "links.sqlite")
    with contextlib.ExitStack() as stack:
        site = Site(stack, tmp_path)
        daemon = site.daemon()
        site.start("portal", "portal", "--name", "Acme", "--http-port", port, *links)
        url = f"http://127.0.0.1:{port}"
        made = command("portal", "link", "--driver", "depot/al", "--public-url", url, *links)
        link, depot = made.stdout.strip(), stack.enter_context(peer(site.broker("depot")))
        listing = {"devices": [car("x", time.time(), driver="al")]}
        depot.send("regfleet/gw/depot/devices", listing, 1, True)

        def plugged_in():
            time.sleep(1)  # as often as a link may ask
            return "Charge now" in get(port, link.removeprefix(url))[1]

        eventually(plugged_in, "the page")
        operator = stack.enter_context(peer(site.broker("operator"), "regfleet/#"))
        assert press(link, do="charge_now", stay=stay_on(link)) == "saved"
        assert "Go back to smart charging" in fetch(link).text

        with peer(site.broker("portal"), "regfleet/#") as client:
            for topic in ("control", "control/device", "control/driver"):
                order = {"id": topic, "ts": time.time(), "command": "pause"}
                client.send(f"regfleet/{topic}", order, qos=1).wait_for_publish()
            refusal = client.last("regfleet/control/driver/result")
            assert (refusal["id"], refusal["ok"]) == ("control/driver", False)
        operator.send("regfleet/control", {"id": 1, "ts": time.time(), "command": "resume"}, 1)
        assert operator.last("regfleet/control/result")["detail"] == "It was not paused."
        assert len(operator.payloads("regfleet/control/result")) == 1

        daemon.kill()
        daemon.wait()
        assert fetch(link).status == 503
    assert link[-48:] not in (tmp_path / "portal.log").read_text()
