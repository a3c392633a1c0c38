"""How channels and groups are laid out in a store.

    m.ROUTE.SLOT        a message that waits. A channel has as many slots as its capacity.
    m.=PROCESS.group    the latest group message for the channels that a process has made
    m.=PROCESS.flush    asks that process to confirm that it has seen a flush
    g.GROUP.CHANNEL     a membership, with the time at which it expires
    swept               on NATS, when a process last finished deleting the keys that had expired

A *route* is what one watch covers: all the channels of a process, or else one channel.
"""

import json
import re
import secrets
import time
import zlib
from base64 import b64encode
from typing import Any, NamedTuple

import msgpack
from channels.exceptions import MessageTooLarge

MAX_JSON_BYTES = 2**20 + 1024
MAX_BODY_BYTES, MAX_CHANNELS = 1_020_000, 250
"""With so many names beside so large a body, an envelope still fits the default size limit."""
GROUP_SLOT, FLUSH_SLOT = "group", "flush"
MESSAGES, MEMBERSHIPS, SWEPT_KEY = "m.", "g.", "swept"

_MADE_BY_US = re.compile(r"[^!]*\.wh-([0-9a-f]{16})-([0-9]+)!")
_ESCAPE, _UNESCAPE = str.maketrans(".!", "/="), str.maketrans("/=", ".!")


def new_process() -> str:
    return secrets.token_hex(8)


def name_channel(prefix: str, process: str, number: int) -> str:
    """Each has its own part before the `!`, so that one which is not read fills no other."""
    return f"{prefix.removesuffix('.')}.wh-{process}-{number}!{secrets.token_hex(4)}"


def shared_part(channel: str) -> str:
    """The part up to any `!`. The channels that have it share one capacity."""
    return "".join(channel.partition("!")[:2])


def process_of(channel: str) -> str:
    """The process whose `new_channel` made this channel, if any did."""
    return made[1] if (made := _MADE_BY_US.match(channel)) else ""


def route_of(channel: str) -> str:
    """The prefix of the keys of its route."""
    process = process_of(channel)
    name = f"={process}" if process else shared_part(channel).translate(_ESCAPE)
    return f"{MESSAGES}{name}."


def slots_of(channel: str) -> str:
    """The prefix of the keys of its slots."""
    made = _MADE_BY_US.match(channel)
    return f"{route_of(channel)}{made[2]}." if made else route_of(channel)


def is_group_slot(key: str) -> bool:
    return key.startswith(MESSAGES) and key.endswith(f".{GROUP_SLOT}")


def member_key(group: str, channel: str = "") -> str:
    return f"{MEMBERSHIPS}{group.translate(_ESCAPE)}.{channel.translate(_ESCAPE)}"


def member_of(key: str) -> str:
    return key.rpartition(".")[2].translate(_UNESCAPE)


class Envelope(NamedTuple):
    """A message, as the value of a key. Its fields are stored in this order."""

    id: bytes
    expires_at: float
    channels: list[str]
    body: bytes
    is_compressed: bool

    @classmethod
    def around(cls, message: dict[str, Any], expiry: float) -> "Envelope":
        """Raises `MessageTooLarge` or `TypeError`."""
        if not isinstance(message, dict):
            raise TypeError(f"a message must be a dict, not {type(message).__name__}")
        body = msgpack.packb(message, unicode_errors="surrogatepass")
        # The specification's limit is for JSON, and msgpack can be twice as long as that.
        if is_compressed := len(body) > MAX_BODY_BYTES:
            is_too_large = _json_size(message) > MAX_JSON_BYTES
            if is_too_large or len(body := zlib.compress(body)) > MAX_BODY_BYTES:
                raise MessageTooLarge("a message is limited to 1 MiB, as JSON")
        return cls(b"", time.time() + expiry, [], body, is_compressed)

    @classmethod
    def unpack(cls, value: bytes) -> "Envelope":
        return cls(*msgpack.unpackb(value)[: len(cls._fields)])

    def pack_for(self, channels: list[str]) -> bytes:
        return bytes(msgpack.packb(self._replace(id=secrets.token_bytes(8), channels=channels)))

    @property
    def has_expired(self) -> bool:
        return time.time() >= self.expires_at

    def message(self) -> dict[str, Any]:
        """A copy for one reader."""
        body = zlib.decompress(self.body) if self.is_compressed else self.body
        return dict(msgpack.unpackb(body, strict_map_key=False, unicode_errors="surrogatepass"))


def _json_size(message: dict[str, Any]) -> int:
    def box(data: bytes) -> str:
        return b64encode(data).decode()

    text = json.dumps(message, separators=(",", ":"), ensure_ascii=False, default=box)
    return len(text.encode(errors="surrogatepass"))
