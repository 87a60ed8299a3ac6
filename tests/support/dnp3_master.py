"""A DNP3 master from another code base, opendnp3, and certificates for it."""

import contextlib
import queue
import subprocess

import opendnp3 as dnp3

from tests.support.peer import PATIENCE_S

OUTSTATION = 1024
ONLINE, COMM_LOST, OVER_RANGE, REFERENCE_ERR = 0x01, 0x04, 0x20, 0x40
POINTS = """
[outputs]
signal_mw = { index = 0, scale = 0.001 }
assignment_mw = { index = 1, scale = 0.001 }

[inputs]
capability_mw = { index = 0, scale = 0.001 }
regulation_mw = { index = 1, scale = 0.001 }
power_mw = { index = 2, scale = 0.001 }
baseline_mw = { index = 3, scale = 0.001 }
"""
TLS_FILES = 'ca_file = "grid-ca.crt"\ncert_file = "site.crt"\nkey_file = "site.key"\n'


def certify(folder, name, authority=None, *extensions):
    words = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes"
    words += f" -subj /CN={name} -keyout {name}.key -out {name}.crt"
    if authority:
        words += f" -CA {authority}.crt -CAkey {authority}.key -addext basicConstraints=CA:FALSE"
    else:
        words += " -addext keyUsage=keyCertSign"
    words += "".join(f" -addext {extension}" for extension in extensions)
    subprocess.run(words.split(), cwd=folder, check=True, capture_output=True)


def make_certificates(folder):
    """The grid's authority signs `site`, `master` and `neighbour`. Another signs `stranger`."""
    here = "subjectAltName=IP:127.0.0.1,DNS:master.example"
    certify(folder, "grid-ca")
    certify(folder, "other-ca")
    certify(folder, "site", "grid-ca")
    certify(folder, "neighbour", "grid-ca")
    certify(folder, "master", "grid-ca", here)
    certify(folder, "stranger", "other-ca", here)
    return folder


class _Readings(dnp3.ISOEHandler):
    def __init__(self):
        super().__init__()
        self.fragments, self._inputs = queue.Queue(), {}

    def BeginFragment(self, info):  # noqa: N802
        self._inputs = {}

    def Process(self, info, values):  # noqa: N802
        for item in values:
            if isinstance(item.value, dnp3.Analog):
                self._inputs[item.index] = item.value.value, item.value.flags.value

    def EndFragment(self, info):  # noqa: N802
        self.fragments.put(self._inputs)


class _Application(dnp3.IMasterApplication):
    is_open = False

    def OnOpen(self):  # noqa: N802
        self.is_open = True

    def OnClose(self):  # noqa: N802
        self.is_open = False


class Master:
    def __init__(self, channel, address):
        config = dnp3.MasterStackConfig()
        config.link.LocalAddr, config.link.RemoteAddr = address, OUTSTATION
        config.master.responseTimeout = dnp3.TimeDuration.Seconds(30)
        self._application, self._unasked, self._readings = _Application(), _Readings(), _Readings()
        self.stack = channel.AddMaster("master", self._unasked, self._application, config)
        self.stack.Enable()

    @property
    def connected(self):
        return self._application.is_open

    def write(self, index, value, kind=dnp3.AnalogOutputInt16, how="DirectOperate"):
        """The name of the outstation's answer, or None if there was none."""
        answers = queue.Queue()

        def note(result):
            states = dnp3.CommandPointState
            answered = (p for p in result.to_list() if p.state != states.INIT)
            answers.put(next((point.status.name for point in answered), None))

        getattr(self.stack, how)(kind(value), index, note)
        return answers.get(timeout=PATIENCE_S)

    def read(self, variation=None, span=None):
        """Each analog input's number and flags, by index. By default it polls every class."""
        if variation is None:
            self.stack.ScanClasses(dnp3.ClassField.AllClasses(), self._readings)
        elif span:
            self.stack.ScanRange(dnp3.GroupVariationID(30, variation), *span, self._readings)
        else:
            self.stack.ScanAllObjects(dnp3.GroupVariationID(30, variation), self._readings)
        return self._readings.fragments.get(timeout=PATIENCE_S)


@contextlib.contextmanager
def master(port, *, listens=False, address=1, certificate=None):
    """On loopback. `certificate` is a path without its suffix; with one, it speaks TLS 1.2."""
    manager, endpoint = dnp3.DNP3Manager(1), dnp3.IPEndpoint("127.0.0.1", port)
    if listens:
        arguments = [dnp3.ServerAcceptMode.CloseExisting, endpoint]
    else:
        pauses = map(dnp3.TimeDuration.Milliseconds, (200, 500))
        arguments = [dnp3.ChannelRetry(*pauses), [endpoint], "127.0.0.1"]
    if certificate:
        files = certificate.parent / "grid-ca.crt", f"{certificate}.crt", f"{certificate}.key"
        arguments.append(dnp3.TLSConfig(*map(str, files), allowTLSv13=False))
    add = getattr(
        manager, f"Add{'TLS' if certificate else 'TCP'}{'Server' if listens else 'Client'}"
    )
    try:
        yield Master(add("channel", dnp3.LogLevels(0), *arguments, None), address)
    finally:
        manager.Shutdown()
