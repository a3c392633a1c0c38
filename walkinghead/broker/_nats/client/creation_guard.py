"""Keeps our requests away from a stream that a 2.9 server is still creating.

Such a server lists a new stream first, then gives it storage, and then starts its sender. Another
client's request can arrive between those steps:

- A request that touches the missing storage crashes the server. `CreationGuard` prevents that.
- A consumer that is created before the sender never delivers. `Puller` prevents that with `probe`.

Servers of 2.10 and later list a stream only when it is complete.
"""

import re

import attrs

from ..wire import encode_headers
from .api_response import SafeJson
from .request_mux import Request

AFFECTED_VERSION = 2, 9
MAX_KNOWN_STREAMS = 1000
_USES_STORAGE = re.compile(
    r"(?:STREAM\.(?:MSG\.GET|MSG\.DELETE|UPDATE|PURGE|DELETE|INFO)|CONSUMER\.DURABLE\.CREATE)"
    r"\.([^.]+)"
)


def lacks_storage(response: SafeJson) -> bool:
    """Return whether this is a stream's info with no creation time, which comes with storage."""
    return response["created"].text.startswith("0001-")


def probe(subject: bytes) -> Request:
    """Return a publish that every stream refuses, and that only a complete stream answers."""
    return Request(subject, b"", encode_headers({"Nats-Expected-Stream": "."}))


@attrs.define
class CreationGuard:
    """Says which requests must wait for a plain `STREAM.INFO` to show their stream's storage.

    Invariant: each known stream has shown its storage on this connection, and has not been
    reported missing since. A queue's stream is never known, because any client may delete a queue
    and create it again.
    """

    _queue_prefix: str
    _known: set[str] = attrs.Factory(set)

    def stream_of(self, operation: str, *, has_body: bool) -> str:
        """Return the stream whose storage an API request uses, or "" if it uses none."""
        if operation.startswith("STREAM.INFO.") and not has_body:
            return ""
        return found[1] if (found := _USES_STORAGE.match(operation)) else ""

    def is_known(self, stream: str) -> bool:
        return stream in self._known

    def handle_found(self, stream: str) -> None:
        if len(self._known) >= MAX_KNOWN_STREAMS:
            self._known.clear()
        if not stream.startswith(self._queue_prefix):
            self._known.add(stream)

    def handle_missing(self, stream: str) -> None:
        self._known.discard(stream)

    def handle_lost(self) -> None:
        """The server may come back without its streams, and then every client creates them."""
        self._known.clear()
