"""Where a broker is, and how to log in to it."""

import contextlib
from collections.abc import Sequence
from typing import Any, NamedTuple, Self
from urllib.parse import urlsplit

from regfleet.credentials import Credentials, is_loopback
from regfleet.errors import InputError

PORTS = {"mqtt": 1883, "mqtts": 8883}


class Broker(NamedTuple):
    host: str
    port: int
    tls: bool = False
    credentials: Credentials = Credentials()
    others: tuple[tuple[str, int], ...] = ()  # host and port of the other nodes of its cluster

    @classmethod
    def parse(cls, urls: str | Sequence[str]) -> Self:
        """One URL, or those of a cluster's nodes: a list, or with commas between them."""
        text = urls if isinstance(urls, str) else ",".join(urls)
        if "@" in text or "?" in text:  # not echoed: it may hold a password
            raise InputError("the broker's URL must not hold a user name, password or query")
        first, *rest = (cls._parse_one(url.strip()) for url in text.split(","))
        if any(node.tls != first.tls for node in rest):
            raise InputError(f"broker {text!r} mixes mqtt:// and mqtts://")
        return first._replace(others=tuple((node.host, node.port) for node in rest))

    @property
    def nodes(self) -> list[Self]:
        addresses = [(self.host, self.port), *self.others]
        return [self._replace(host=host, port=port, others=()) for host, port in addresses]

    @classmethod
    def _parse_one(cls, url: str) -> Self:
        with contextlib.suppress(ValueError):
            parts = urlsplit(url)
            if parts.scheme in PORTS and parts.hostname and parts.path in ("", "/"):
                host = parts.hostname.encode("idna").decode()
                return cls(host, parts.port or PORTS[parts.scheme], parts.scheme == "mqtts")
        raise InputError(f"broker {url!r} is not of the form mqtt://HOST:PORT or mqtts://HOST:PORT")

    def using(self, credentials: Credentials) -> Self:
        """The same broker with credentials, which are checked now and not at the first use."""
        if not self.tls and (credentials.ca_file or credentials.cert_file or credentials.key_file):
            raise InputError(f"broker {self} has no TLS, yet certificates are set; use mqtts://")
        broker = self._replace(credentials=credentials)
        broker.login()
        return broker

    def login(self) -> dict[str, Any]:
        """The client's arguments. This reads files."""
        password = self.credentials.password()
        private = self.tls or all(is_loopback(node.host) for node in self.nodes)
        if password and not (private or self.credentials.allow_unencrypted):
            raise InputError(
                f"broker {self}: beyond loopback a password needs TLS: use mqtts://, or on a"
                " closed network set allow_unencrypted (--mqtt-allow-unencrypted)"
            )
        return {
            "username": self.credentials.username,
            "password": password,
            "tls_context": self.credentials.tls_context() if self.tls else None,
        }

    def __str__(self) -> str:
        if self.others:
            return ",".join(map(str, self.nodes))
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'mqtts' if self.tls else 'mqtt'}://{host}:{self.port}"
