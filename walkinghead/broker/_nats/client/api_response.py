"""Reads a server's JSON: its `INFO`, and the responses of JetStream's API.

Errors follow "Error Handling" in NATS's "JetStream wire API Reference".
"""

import base64
import re
from typing import Any

import attrs

from ...._core.errors import LimitError, RefusedError
from ..wire import Msg, parse_object

# Values of `err_code` in JetStream's responses.
UNAVAILABLE, NO_CONSUMER, NAME_IN_USE, NO_STREAM = 10008, 10014, 10058, 10059
NO_PEERS, NO_RESOURCES, TOO_LARGE, SUBJECT_IN_USE, NOT_STORED = 10005, 10023, 10054, 10065, 10077
NOT_CLUSTERED, NO_MESSAGE, WRONG_LAST_SEQUENCE, WRITE_IN_FLIGHT = 10074, 10037, 10071, 10164
NOT_CREATED = 10049
_TRANSIENT = (UNAVAILABLE, 10004, 10009, 10118, 10119, 10158, 10167)
"""Errors that a retry can cure: no leader, not the leader, offline, too many requests, or a message
with the same id is still being stored.
"""
_STORED = re.compile(rb'\{"stream":"[\w-]+", ?"seq":([1-9]\d{0,17})\}')
"""The usual acknowledgement of a publish. Parsing it as JSON would take ten times as long."""
_NO_CODE = -1
"""Stands for an error that has no code."""


@attrs.frozen
class SafeJson:
    """A JSON value whose accessors never raise, whatever the server has sent.

    A value that is missing, out of range or of another type reads as 0, as "" or as empty.
    """

    value: Any

    def __getitem__(self, name: str) -> "SafeJson":
        return SafeJson(self.value.get(name) if isinstance(self.value, dict) else None)

    @property
    def number(self) -> int:
        return self.value if type(self.value) is int and 0 <= self.value < 2**64 else 0

    @property
    def text(self) -> str:
        return self.value.encode(errors="replace").decode() if isinstance(self.value, str) else ""

    @property
    def decoded(self) -> bytes:
        """Text in base64, decoded."""
        try:
            return base64.b64decode(self.text)
        except ValueError:
            return b""

    @property
    def items(self) -> "list[SafeJson]":
        return list(map(SafeJson, self.value)) if isinstance(self.value, list) else []

    @property
    def names(self) -> list[str]:
        """Those of an object's members."""
        return list(self.value) if isinstance(self.value, dict) else []

    @property
    def error(self) -> int:
        """The code of the error in an API response, or 0 for a success."""
        if (error := self["error"]).value is None:
            return 0
        return error["err_code"].number or error["code"].number or _NO_CODE

    @property
    def error_text(self) -> str:
        return self["error"]["description"].text[:200]

    def checked(self, what: str) -> "SafeJson":
        """Return this response, or raise its error as JetStream's refusal of `what`."""
        if self.error:
            is_limit = any(word in self.error_text for word in ("insufficient", "maximum", "limit"))
            error_class = LimitError if is_limit else RefusedError
            raise error_class(f"JetStream refused {what}: {self.error_text}")
        return self


def parse_response(reply: Msg | None) -> SafeJson | None:
    """Parse an API response. `None` means that the request should be retried."""
    if reply is None or reply.status or (value := parse_object(reply.data)) is None:
        return None
    return None if (response := SafeJson(value)).error in _TRANSIENT else response


def stored_sequence(reply: Msg | None) -> int:
    """Return the stream sequence from a publish's acknowledgement, or 0 if it is not one."""
    if reply and (usual := _STORED.fullmatch(reply.data)):
        return int(usual[1])
    response = parse_response(reply)
    return response["seq"].number if response and not response.error else 0


def is_full(response: SafeJson) -> bool:
    """Return whether a publish was refused because the stream is at one of its limits."""
    return response.error == NOT_STORED and "maximum" in response.error_text
