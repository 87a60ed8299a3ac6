"""`regfleet award`, to a real daemon on Mosquitto with the shipped ACL."""

import contextlib
import json
import time

from regfleet.cli import main
from tests.daemon.commands.test_processes import Site
from tests.support.peer import eventually, peer


def test_awards_go_from_a_file_to_the_daemon(tmp_path, capsys):
    start, file = time.time() // 60 * 60 - 60, tmp_path / "awards.csv"
    span = f"{start:.0f},{start + 3600:.0f}"

    with contextlib.ExitStack() as stack:
        site = Site(stack, tmp_path)
        observer = stack.enter_context(peer(site.broker("observer"), "regfleet/award"))

        def award(rows, *flags):
            file.write_text(f"start,end,product,awarded_mw,price\n{rows}")
            code = main(["award", str(file), *map(str, (*flags, *site.login("market")))])
            return code, "".join(capsys.readouterr())

        code, said = award(f"{span},regulation,0.001,30\n{span},spin,1,30", "--market", "hourly")
        assert (code, "line 3: `product` must be regulation" in said) == (2, True)

        # One that is sent while the daemon is down waits for it.
        code, said = award(f"{span},regulation,0.002,30", "--timeout", 3)
        assert (code, "No answer" in said) == (1, True)
        eventually(lambda: observer.payloads("regfleet/award"))
        (sent,) = map(json.loads, observer.payloads("regfleet/award"))
        assert [(each["kw"], each["price"]) for each in sent] == [(2, 30)]
        site.daemon()
        eventually(lambda: site.answers(0)["up_kw"] == 2)

        code, said = award(f"{span},Regulation,0.003,30", "--timeout", 60)
        assert (code, "took 1 award" in said, site.answers(0)["up_kw"]) == (0, True, 3)
        code, said = award(f"{span},spin,0.004,30", "--timeout", 60)
        assert (code, "not 'spin'" in said, site.answers(0)["up_kw"]) == (1, True, 3)
        eventually(lambda: observer.payloads("regfleet/award")[-1] == b"", "no longer retained")
