"""Secrets and certificates, from files or the environment. No message here ever holds a secret."""

import contextlib
import ipaddress
import os
import ssl
from pathlib import Path

import msgspec

from regfleet.errors import InputError

PASSWORD_VARIABLE = "REGFLEET_MQTT_PASSWORD"
MAX_SECRET_BYTES = 16_384  # room for a signed token


def is_loopback(host: str) -> bool:
    """Whether it is this machine, where a secret may travel in clear."""
    with contextlib.suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return host == "localhost"


def read_secret(path: str | None, variable: str) -> str | None:
    """The one line of the file if one is named, and otherwise the environment variable."""
    if path is None:
        return os.environ.get(variable) or None
    try:
        with Path(path).open("rb") as file:
            data = file.read(MAX_SECRET_BYTES + 1)
        lines = data.decode("utf-8-sig").strip("\r\n").splitlines()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except UnicodeError:
        raise InputError(f"{path}: not UTF-8 text") from None
    if len(lines) != 1 or len(data) > MAX_SECRET_BYTES:
        raise InputError(f"{path}: expected one line, with nothing but the secret on it")
    return lines[0]


class Credentials(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """How to log in to a broker. Each connection reads the files, so they can be renewed."""

    username: str | None = None
    password_file: str | None = None
    ca_file: str | None = None  # without one, the system's authorities are trusted
    cert_file: str | None = None
    key_file: str | None = None  # without one, the key is in `cert_file`
    allow_unencrypted: bool = False  # the password may leave this machine in clear

    def password(self) -> str | None:
        password = read_secret(self.password_file, PASSWORD_VARIABLE)
        if password and not self.username:
            raise InputError("an MQTT password needs a user name too (--mqtt-username)")
        return password

    def tls_context(self) -> ssl.SSLContext:
        """It always checks the broker's certificate and name."""
        if self.key_file and not self.cert_file:
            raise InputError(f"{self.key_file}: a key needs its certificate (--mqtt-cert-file)")
        for path in filter(None, (self.ca_file, self.cert_file, self.key_file)):
            try:
                Path(path).open("rb").close()  # OpenSSL would not say which file it missed
            except OSError as error:
                raise InputError(f"{path}: {error.strerror}") from None
        try:
            context = ssl.create_default_context(cafile=self.ca_file)
        except ssl.SSLError:
            raise InputError(f"{self.ca_file}: holds no PEM certificate") from None
        if self.cert_file:
            try:
                # The empty passphrase keeps OpenSSL from asking for one at the terminal.
                context.load_cert_chain(self.cert_file, self.key_file, password="")
            except ssl.SSLError:
                files = " and ".join(filter(None, (self.cert_file, self.key_file)))
                wanted = "a PEM certificate and its own unencrypted key"
                raise InputError(f"{files}: expected {wanted}") from None
        return context
