import subprocess

import pytest

from regfleet.credentials import Credentials
from tests.transport.support import ONE_IN_FLIGHT, mosquitto_with

CERTIFICATE = (
    "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test"
    " -addext subjectAltName=IP:127.0.0.1 -keyout key -out crt"
)


@pytest.fixture(params=["plain", "tls"])
def lenient(request, tmp_path):
    """A Mosquitto with no limit on the size of a message."""
    if request.param == "plain":
        with mosquitto_with(*ONE_IN_FLIGHT) as broker:
            yield broker
        return
    subprocess.run(CERTIFICATE.split(), cwd=tmp_path, check=True, capture_output=True)
    files = f"certfile {tmp_path}/crt", f"keyfile {tmp_path}/key"
    with mosquitto_with(*ONE_IN_FLIGHT, *files) as broker:
        yield broker._replace(tls=True).using(Credentials(ca_file=f"{tmp_path}/crt"))
