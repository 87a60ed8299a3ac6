"""Where billing is for one station, and how we log in there."""

import base64
import functools
import logging
import ssl
from collections.abc import Callable
from urllib.parse import unquote, urlsplit

from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import InvalidStatus, InvalidURI, WebSocketException
from websockets.typing import Subprotocol
from websockets.uri import parse_uri

from regfleet.credentials import Credentials, is_loopback
from regfleet.errors import InputError
from regfleet.gateways.ocpp.wire.frames import V16

CLOSE_S = 1.0

# The library logs whole messages and headers, which hold card numbers and passwords.
_QUIET = logging.Logger("regfleet.ocpp.billing", logging.CRITICAL + 1)


class AwayError(Exception):
    """Why billing cannot be used. Its text holds no secret, and no URL, which may be one."""


class Address:
    """`password` is called for each connection, so that it can be renewed.

    Without one, the charger's own is passed on, but only where nobody can listen in.
    """

    def __init__(
        self,
        url: str,
        password: Callable[[], str | None] = lambda: None,
        chargers_password: bytes | None = None,
        ca_file: str | None = None,
        *,
        allow_unencrypted: bool = False,
    ) -> None:
        try:
            if "@" in urlsplit(url).netloc:
                raise InputError("upstream must hold no login: use upstream_password_file")
            uri = parse_uri(url)
        except (InvalidURI, ValueError):
            raise InputError("upstream must be a ws:// or wss:// URL") from None
        if ca_file and not uri.secure:
            raise InputError("upstream_ca_file needs a wss:// upstream")
        private = uri.secure or is_loopback(uri.host)
        if not (private or allow_unencrypted):
            raise InputError(
                "beyond loopback cards need TLS: use a wss:// upstream, or on a closed network"
                " set upstream_allow_unencrypted = true"
            )
        self._url, self._password = url, password
        self._user = unquote(uri.path.rstrip("/").rpartition("/")[2])
        self._fallback = chargers_password if private else None
        self._tls = _tls_context(ca_file) if uri.secure else None
        password()  # so that a missing one stops the start

    async def dial(self, protocol: str) -> ClientConnection:
        try:
            socket = await _Direct(
                self._url,
                subprotocols=[Subprotocol(protocol)],
                additional_headers=self.headers(),
                ssl=self._tls,
                proxy=None,
                close_timeout=CLOSE_S,
                user_agent_header="regfleet",
                logger=_QUIET,
            )
        except InvalidStatus as error:
            raise AwayError(f"it answered HTTP {error.response.status_code}") from None
        except ssl.SSLCertVerificationError as error:
            raise AwayError(f"its certificate is not trusted: {error.verify_message}") from None
        except InputError as error:
            raise AwayError(str(error)) from None
        except (OSError, UnicodeError, WebSocketException) as error:
            raise AwayError(f"no connection ({type(error).__name__})") from None
        if (socket.subprotocol or V16) != protocol:
            await hang_up(socket)
            raise AwayError(f"it does not speak {protocol}: set the charger's protocol")
        return socket

    def headers(self) -> dict[str, str]:
        given = self._password()
        password = self._fallback if given is None else given.encode(errors="surrogateescape")
        if password is None:
            return {}
        token = base64.b64encode(f"{self._user}:".encode() + password).decode()
        return {"Authorization": f"Basic {token}"}


async def hang_up(socket: ClientConnection) -> None:
    try:
        await socket.close()
    finally:
        socket.transport.abort()  # if we were cancelled meanwhile


class _Direct(connect):
    def process_redirect(self, exc: Exception) -> Exception:
        """Cards and the password go only where the settings say."""
        return exc


@functools.cache
def _tls_context(ca_file: str | None) -> ssl.SSLContext:
    """Shared, since loading the system's authorities for every charger is slow."""
    return Credentials(ca_file=ca_file).tls_context()
