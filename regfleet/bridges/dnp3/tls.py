"""Mutual TLS for a link. The files are read for each connection, so they can be renewed."""

import ssl
from typing import Any

from regfleet.bridges.dnp3.settings import LinkSettings
from regfleet.credentials import Credentials


def tls_context(link: LinkSettings) -> ssl.SSLContext | None:
    """It trusts only `ca_file`. Raises `InputError`, which names the file at fault."""
    if not (link.ca_file and link.cert_file):
        return None
    files = Credentials(ca_file=link.ca_file, cert_file=link.cert_file, key_file=link.key_file)
    context = files.tls_context()
    if link.listen:
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=link.ca_file)
        context.load_cert_chain(link.cert_file, link.key_file, password="")
        context.verify_mode = ssl.CERT_REQUIRED
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    return context


def bears(certificate: dict[str, Any], name: str) -> bool:
    """Whether it has that alternative name or, failing any, that common name."""
    names = [value for _, value in certificate.get("subjectAltName", ())] or [
        value for part in certificate["subject"] for key, value in part if key == "commonName"
    ]
    return name.lower() in (str(found).lower() for found in names)
