"""Where something listens."""

import functools
import ipaddress
import re
from collections.abc import Iterable

import attrs

from .arguments import expect
from .secret_hygiene import without_secrets

_HOST = re.compile(r"[\w.\-:%]{1,253}")
_ADDRESS = re.compile(r"(?:\[(?P<bracketed>[^]]+)\]|(?P<bare>[^:]+)):(?P<port>[0-9]{1,5})")


@attrs.frozen(order=True)
class Address:
    """A host and a port. `str()` gives `host:port`, or `[::1]:port` for IPv6.

    Wherever the library takes an address, it accepts either an `Address` or that text.

    `host`: A host name or an IP address, without brackets.

    `port`: From 0 to 65535.
    """

    host: str
    port: int

    def __attrs_post_init__(self) -> None:
        if not _HOST.fullmatch(self.host):
            shown = without_secrets(self.host)
            raise ValueError(f"{shown!r:.80} is not a host name or an IP address")
        if not 0 <= self.port <= 65535:
            raise ValueError(f"the port {self.port} is not between 0 and 65535")

    @classmethod
    def parse(cls, address: "str | Address") -> "Address":
        """Convert text to an `Address`. Raises `ValueError` if the text is malformed.

        `address`: Text of the form `host:port` or `[::1]:port`. An `Address` is returned unchanged.
        """
        if isinstance(address, str):
            return _parse(address)
        expect("an address", address, str | Address)
        return address

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


@functools.lru_cache(4096)
def _parse(text: str) -> Address:
    if not (match := _ADDRESS.fullmatch(text)):
        shown = without_secrets(text)
        raise ValueError(f"{shown!r:.80} is not an address: write HOST:PORT or [::1]:PORT")
    return Address(match["bracketed"] or match["bare"], int(match["port"]))


def parse_addresses(
    addresses: str | Address | Iterable[str | Address], argument: str
) -> tuple[Address, ...]:
    """Parse one address or several. An empty list is usually a mistake, and raises."""
    expect(argument, addresses, str | Address | Iterable)
    several = [addresses] if isinstance(addresses, str | Address) else addresses
    if not (parsed := tuple(map(Address.parse, several))):
        raise ValueError(f"{argument} is empty, and must name at least one address")
    return parsed


def _as_ip(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None


def is_ip_address(host: str) -> bool:
    return _as_ip(host) is not None


def is_wildcard(host: str) -> bool:
    return (ip := _as_ip(host)) is not None and ip.is_unspecified


def is_loopback(host: str) -> bool:
    return host == "localhost" if (ip := _as_ip(host)) is None else ip.is_loopback
