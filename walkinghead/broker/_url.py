"""A broker's URL."""

from .._core.address import Address
from .._core.arguments import expect

DEFAULT_PORT = 1234


def parse_url(url: str) -> Address:
    expect("the URL", url, str)
    scheme, has_scheme, place = url.removesuffix("/").rpartition("://")
    if "@" in url:  # Not shown, since it may hold a secret.
        raise ValueError("a broker's URL has no user or secret in it")
    if (has_scheme and scheme.lower() != "tcp") or "/" in place:
        raise ValueError(f"a broker's URL is like tcp://HOST:PORT, not {url!r:.80}")
    has_port = ":" in place.rpartition("]")[2]
    return Address.parse(place if has_port else f"{place}:{DEFAULT_PORT}")
