"""TLS settings."""

import os
import ssl
from collections.abc import Callable
from typing import Self, TypeAlias

import attrs

_File: TypeAlias = str | os.PathLike[str]


@attrs.frozen(kw_only=True)
class Tls:
    """The TLS contexts for both listening and connecting. `Tls.from_files` makes them for you.

    `client`: The `ssl.SSLContext` for outgoing connections.

    `server`: The `ssl.SSLContext` for incoming connections. A program that does not listen needs
    none.
    """

    client: ssl.SSLContext
    server: ssl.SSLContext | None = None

    @classmethod
    def from_files(
        cls,
        *,
        cert: _File | None = None,
        key: _File | None = None,
        ca: _File | None = None,
        mutual: bool = False,
    ) -> Self:
        """Make a `Tls` from PEM files, which are read once, by this call.

        `cert`: The path of this program's certificate chain. Every listener needs one that is valid
        for the host that it advertises. A client needs one only for mutual TLS.

        `key`: The path of the certificate's private key, which must not be encrypted. Leave it out
        if the `cert` file holds the key too.

        `ca`: The path of the certificate authorities to trust. With `None`, the system's
        authorities are trusted.

        `mutual`: If true, every caller must also present a certificate from `ca`. This needs both
        `cert` and `ca`.

        Raises `ValueError` if a file cannot be used, and names the file.
        """
        if key and not cert:
            raise ValueError("a TLS key needs its certificate")
        if mutual and not (cert and ca):
            raise ValueError(f"mutual TLS needs {'a CA' if cert else 'a certificate'} as well")
        try:
            client = ssl.create_default_context(cafile=ca and os.fspath(ca))
        except OSError as error:
            raise ValueError(
                f"cannot use the TLS CA {ca}: {_why(error, 'it holds no PEM certificate')}"
            ) from error
        if not cert:
            return cls(client=client)
        server = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=ca and os.fspath(ca))
        server.verify_mode = ssl.CERT_REQUIRED if mutual else ssl.CERT_NONE
        try:
            for context in (client, server):
                context.load_cert_chain(cert, key, password="")  # Or OpenSSL would prompt for one.
        except OSError as error:
            files = f"certificate {cert}" + (f" with the key {key}" if key else "")
            unreadable = (
                "both must be PEM, and the key not encrypted"
                if key
                else "with no key given, it must be PEM that holds its unencrypted key too"
            )
            raise ValueError(f"cannot use the TLS {files}: {_why(error, unreadable)}") from error
        return cls(client=client, server=server)


@attrs.frozen
class PreTlsGreeting:
    """For a protocol whose server says one line in the clear, before TLS begins."""

    line_for: Callable[[str], bytes] | None = None
    """Makes the line for a caller's host. A client has none, and waits for the server's line."""


def _why(error: OSError, unreadable: str) -> str:
    if not isinstance(error, ssl.SSLError):
        return str(error.strerror)
    if error.reason == "KEY_VALUES_MISMATCH":
        return "they do not belong together"
    return unreadable
