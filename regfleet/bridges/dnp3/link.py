"""The connection to one master, dialled or accepted, and made again whenever it is lost."""

import asyncio
import contextlib
import ssl
import time
from collections.abc import AsyncIterator
from math import inf

import structlog
from py1815.session import Session

from regfleet.backoff import backoff_s
from regfleet.bridges.dnp3.settings import LinkSettings
from regfleet.bridges.dnp3.tls import bears, tls_context
from regfleet.errors import InputError

CONNECT_S = 10.0
RETRY_S = (0.25, 4.0)  # first and longest
HANG_UP_SILENCES = 3  # a connection that died without a word is given up after this many
REFUSALS_LOGGED_S = 60.0
_FAILURES = (OSError, InputError)  # the latter from a certificate that is being renewed

log = structlog.get_logger()


class Link:
    def __init__(self, settings: LinkSettings, session: Session, silent_s: float) -> None:
        self.name = f"link {'to' if settings.dial else 'on'} {settings.dial or settings.listen}"
        self._settings, self._session, self._silent_s = settings, session, silent_s
        self._writer: asyncio.StreamWriter | None = None
        self._failure = "no master has connected" if settings.listen else "not yet connected"
        self._answered_at = -inf
        self._refusals: dict[str, float] = {}  # when each cause was last logged
        tls_context(settings)  # so that a bad file stops the start

    @property
    def fault(self) -> str | None:
        """A link is up while its master makes requests. An open socket proves nothing."""
        if not self._writer:
            return self._failure
        if time.monotonic() - self._answered_at > self._silent_s:
            return f"connected, but no request comes from address {self._settings.master_address}"
        return None

    @contextlib.asynccontextmanager
    async def listening(self) -> AsyncIterator[None]:
        try:
            server = await asyncio.start_server(self._accept, *self._settings.endpoint)
        except OSError as error:
            raise InputError(f"cannot listen on {self._settings.listen}: {error}") from None
        try:
            yield
        finally:
            server.close()
            if self._writer:
                self._writer.transport.abort()

    async def keep_dialling(self) -> None:
        (host, port), failures = self._settings.endpoint, 0
        while True:
            try:
                context = tls_context(self._settings)
                name = (self._settings.peer_name or host) if context else None
                async with asyncio.timeout(CONNECT_S):
                    streams = await asyncio.open_connection(
                        host, port, ssl=context, server_hostname=name
                    )
            except _FAILURES as error:
                self._failure = _cause(error)
            else:
                await self._converse(*streams)
                if self._answered_at > -inf:
                    failures = 0
            await asyncio.sleep(backoff_s(failures := failures + 1, *RETRY_S))

    async def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        # Python 3.11 logs an error for a handler that ends cancelled, as each does at a stop.
        with contextlib.suppress(asyncio.CancelledError):
            if await self._admits(writer):
                await self._converse(reader, writer)

    async def _admits(self, writer: asyncio.StreamWriter) -> bool:
        """A caller that is refused leaves the present master alone."""
        name, caller = self._settings.peer_name, writer.get_extra_info("peername")
        try:
            if context := tls_context(self._settings):
                await writer.start_tls(context, ssl_handshake_timeout=CONNECT_S)
            if name and not bears(writer.get_extra_info("peercert"), name):
                raise ConnectionRefusedError(f"its certificate is not for {name}")
        except _FAILURES as error:
            writer.transport.abort()
            cause, now = _cause(error), time.monotonic()
            self._failure = f"a caller was refused: {cause}"
            self._refusals = {
                c: t for c, t in self._refusals.items() if now - t < REFUSALS_LOGGED_S
            }
            if cause not in self._refusals:
                self._refusals[cause] = now
                log.warning("caller_refused", link=self.name, caller=caller, cause=cause)
            return False
        return True

    async def _converse(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if self._writer:  # a master calls again when its socket has died without our knowing
            self._writer.transport.abort()
        self._writer, self._answered_at = writer, -inf
        self._session.connection_reset()
        failure, patience_s = "the master hung up", HANG_UP_SILENCES * self._silent_s
        try:
            async with asyncio.timeout(patience_s) as patience:
                while (data := await reader.read(4096)) and self._writer is writer:
                    if answer := self._session.receive(data):
                        self._answered_at = time.monotonic()
                        patience.reschedule(asyncio.get_running_loop().time() + patience_s)
                        writer.write(answer)
                        await writer.drain()
        except OSError as error:
            failure = _cause(error)
        except Exception:  # a fault in one conversation must not end the other link too
            failure = "a request could not be handled"
            log.exception("request_failed", link=self.name)
        finally:
            writer.transport.abort()
            if self._writer is writer:
                self._writer, self._failure = None, failure


def _cause(error: Exception) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its certificate is not trusted: {error.verify_message}"
    if isinstance(error, ssl.SSLError):
        return f"TLS failed: {error.reason}"
    if isinstance(error, TimeoutError):
        return "the master does not answer"
    return str(error) or "the connection was lost"
