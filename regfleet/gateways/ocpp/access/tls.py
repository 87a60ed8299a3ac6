"""TLS towards the chargers: what we offer, whom we trust, and why a handshake failed."""

import asyncio
import ssl
from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

from websockets.asyncio.server import ServerConnection

from regfleet.errors import InputError
from regfleet.gateways.ocpp.settings import Listen
from regfleet.gateways.settings import beside

HANDSHAKE_S = 30.0  # a small processor is slow at it
CLOSE_S = 2.0

# OCPP lets a charger have only these. They lack forward secrecy, so they come last.
_RSA_SUITES = ("AES256-GCM-SHA384", "AES128-GCM-SHA256")
_DISTRUST = "it does not trust the gateway's certificate"
_CAUSES = {  # by a part of OpenSSL's reason
    "UNKNOWN_CA": f"{_DISTRUST}: install its authority on the charger",
    "CERTIFICATE_EXPIRED": f"{_DISTRUST}: check its dates, and the charger's clock",
    "BAD_CERTIFICATE": f"{_DISTRUST}: check its host name",
    "CERTIFICATE_UNKNOWN": _DISTRUST,
    "NO_SHARED_CIPHER": "no cipher suite in common: it may need the other kind of key",
    "UNSUPPORTED_PROTOCOL": "it offers only TLS older than 1.2",
    "HTTP_REQUEST": "it speaks without TLS: its address must start with wss://",
}


def tls_context(listen: Listen, folder: Path) -> ssl.SSLContext | None:
    if not listen.cert_file:
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.options |= ssl.OP_CIPHER_SERVER_PREFERENCE
    usual = [suite["name"] for suite in context.get_ciphers() if suite["kea"] != "kx-rsa"]
    context.set_ciphers(":".join([*usual, *_RSA_SUITES]))
    for names in (
        (listen.cert_file, listen.key_file),
        (listen.second_cert_file, listen.second_key_file),
    ):
        cert, key = (beside(folder, name) for name in names)
        try:
            if cert:
                context.load_cert_chain(cert, key, password="")  # never ask at the terminal
        except OSError as error:
            raise _unusable(
                error, "a PEM certificate and its own unencrypted key", cert, key
            ) from None
    if authority := beside(folder, listen.client_ca_file):
        try:
            context.load_verify_locations(authority)
        except OSError as error:
            raise _unusable(error, "a PEM certificate", authority) from None
        context.verify_mode = ssl.CERT_OPTIONAL  # chargers with passwords share the port
        context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN  # so that it need not be a root
    return context


def _unusable(error: OSError, wanted: str, *files: str | None) -> InputError:
    cause = f"expected {wanted}" if isinstance(error, ssl.SSLError) else error.strerror
    return InputError(f"{' and '.join(filter(None, files))}: {cause}")


class SecuredConnection(ServerConnection):
    """It shakes hands itself, since asyncio's server tells nobody of a handshake that fails.

    `failed` gets the caller's address and the cause.
    """

    def __init__(
        self, *args: Any, tls: ssl.SSLContext, failed: Callable[[str, str], None], **more: Any
    ) -> None:
        super().__init__(*args, **more)
        self._tls, self._failed = tls, failed

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        transport.set_protocol(early := _Early())
        early.task = asyncio.create_task(self._secure(cast(asyncio.Transport, transport), early))

    async def _secure(self, plain: asyncio.Transport, early: "_Early") -> None:
        host = str((plain.get_extra_info("peername") or ["unknown"])[0])
        try:
            secured = await self.loop.start_tls(
                plain,
                early,
                self._tls,
                server_side=True,
                ssl_handshake_timeout=HANDSHAKE_S,
                ssl_shutdown_timeout=CLOSE_S,
            )
        except OSError as error:
            self._failed(host, _cause(error))
            return
        if secured and not plain.is_closing():
            secured.set_protocol(self)
            super().connection_made(secured)
            if early.data:
                self.data_received(bytes(early.data))


class _Early(asyncio.Protocol):
    """Holds a request that arrives together with the end of the handshake."""

    def __init__(self) -> None:
        self.data = bytearray()
        self.task: asyncio.Task[None] | None = None  # the loop keeps only a weak reference

    def data_received(self, data: bytes) -> None:
        self.data += data


def _cause(error: OSError) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its certificate is not trusted: {error.verify_message}"
    if isinstance(error, ssl.SSLError):
        reason = error.reason or type(error).__name__
        return next((cause for part, cause in _CAUSES.items() if part in reason), reason)
    if isinstance(error, ConnectionAbortedError):
        return f"it did not finish the handshake in {HANDSHAKE_S:g} s"
    return "it hung up, as some do when they do not trust the gateway's certificate"
