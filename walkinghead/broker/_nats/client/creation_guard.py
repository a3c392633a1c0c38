"""Keeps our requests away from a stream that a 2.9 server is still creating.

Such a server lists a new stream first, then gives it storage, and then starts its sender. Another
client's request can arrive between those steps:

- A request that touches the missing storage crashes the server. So such a request waits until a
  plain `STREAM.INFO` has shown the storage.
- A consumer that is created before the sender never delivers. So `Puller` first sends a `probe`.

No check can cover a stream that is deleted and created again between the check and the request.
Servers of 2.10 and later list a stream only when it is complete.
"""

import math
import re

import attrs

from ..wire import encode_headers
from .api_response import SafeJson
from .request_mux import Request

AFFECTED_VERSION = 2, 9
CHECK_TTL = 1.0
"""The seconds for which a check is trusted. An operator may delete a stream while we are idle."""
MAX_CHECKED_STREAMS = 1000
_USES_STORAGE = re.compile(
    r"(?:STREAM\.(?:MSG\.GET|MSG\.DELETE|UPDATE|PURGE|DELETE|INFO)|CONSUMER\.DURABLE\.CREATE)"
    r"\.([^.]+)"
)


def stream_used_by(operation: str, *, has_body: bool) -> str:
    """Return the stream whose storage an API request uses, or "" if it uses none."""
    if operation.startswith("STREAM.INFO.") and not has_body:
        return ""
    return found[1] if (found := _USES_STORAGE.match(operation)) else ""


def lacks_storage(response: SafeJson) -> bool:
    """Return whether this is the info of a stream that has no storage yet.

    The server sets a stream's creation time when it gives the stream storage.
    """
    return response["created"].text.startswith("0001-")


def probe(subject: bytes) -> Request:
    """Return a publish that no stream stores. A stream refuses it only once it is complete."""
    return Request(subject, b"", encode_headers({"Nats-Expected-Stream": "."}))


@attrs.define
class CheckedStreams:
    """Remembers which streams have lately shown their storage, to spare most requests the check.

    Invariant: each was checked on this connection, and has not been reported missing since. A
    queue's stream is never remembered, because any client may delete a queue and create it again.
    """

    _queue_prefix: str
    _checked_at: dict[str, float] = attrs.Factory(dict)

    def needs_check(self, stream: str, now: float) -> bool:
        return now > self._checked_at.get(stream, -math.inf) + CHECK_TTL

    def handle_found(self, stream: str, now: float) -> None:
        if len(self._checked_at) >= MAX_CHECKED_STREAMS:
            self._checked_at.clear()
        if not stream.startswith(self._queue_prefix):
            self._checked_at[stream] = now

    def handle_missing(self, stream: str) -> None:
        self._checked_at.pop(stream, None)

    def handle_lost(self) -> None:
        """The server may come back without its streams, and then every client creates them."""
        self._checked_at.clear()
