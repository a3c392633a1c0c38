"""A broker's URL."""

from typing import NamedTuple

from .._core.address import Address
from .._core.arguments import expect

DEFAULT_PORT = 1234


class Url(NamedTuple):
    scheme: str
    address: Address


def parse_url(url: str) -> Url:
    expect("the URL", url, str)
    scheme, has_scheme, place = url.removesuffix("/").rpartition("://")
    scheme = scheme.lower() if has_scheme else "tcp"
    if "@" in url:  # Not shown, since it may hold a secret.
        raise ValueError("a broker's URL has no user or secret in it")
    if scheme not in ("tcp", "udp") or "/" in place:
        raise ValueError(f"a broker's URL is tcp://HOST:PORT or udp://HOST:PORT, not {url!r:.80}")
    has_port = ":" in place.rpartition("]")[2]
    return Url(scheme, Address.parse(place if has_port else f"{place}:{DEFAULT_PORT}"))
