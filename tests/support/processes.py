"""regfleet commands as real processes."""

import contextlib
import os
import subprocess
import sys
import urllib.error
import urllib.request

COMMAND = (sys.executable, "-m", "regfleet")
# For a daemon with no market side, which is to keep a live one's records all the same.
OWN_MARKET = {
    "REGFLEET_TARIFF": "wholesale",
    "REGFLEET_PRICES_BUILT_IN": "true",
    "REGFLEET_BIDDING_REQUIRE_AWARD": "false",
}


def command(*arguments, **environment):
    """Run one to its end."""
    return subprocess.run(
        [*COMMAND, *map(str, arguments)],
        capture_output=True,
        text=True,
        env=os.environ | environment,
    )


@contextlib.contextmanager
def regfleet(*arguments, log, **environment):
    with log.open("ab") as sink:
        process = subprocess.Popen(
            [*COMMAND, *map(str, arguments)], stderr=sink, env=os.environ | OWN_MARKET | environment
        )
    try:
        yield process
    finally:
        process.kill()
        process.wait()
        print(log.read_text())  # shown when the test fails


def get(port, path):
    """The status and text of a page on loopback; status 0 while nothing listens."""
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with opener.open(f"http://127.0.0.1:{port}{path}", timeout=30) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()
    except OSError:
        return 0, ""
