"""Converts between our payloads, which are values packed with msgpack, and NATS's raw bytes."""

import base64
import json
import math
from contextlib import suppress
from typing import Any, TypeAlias

import msgpack

from ..._core.conversion.marks import may_have_marks, pack_marked, structure_marked
from ..._core.conversion.scalars import SIGNATURE, ScalarText, read_extension_as_text
from ..._core.jsontext import repeats_a_key, to_json
from ..._core.packing import pack_value, unpack_value
from .labels import attach_labels, detach_labels

TYPE_HEADER = "Walkinghead-Type"
"""Holds one of the three kinds below. A message without it is bytes."""
TEXT, JSON, MSGPACK = "text", "json", "msgpack"

_CONVERSION_ERRORS = (ValueError, TypeError, OverflowError, RecursionError)


TypedPayload: TypeAlias = tuple[str, bytes, str]
"""A kind, the data for NATS, and the labels with which our clients get the same value back."""


def to_bytes(packed: bytes) -> bytes:
    """Convert a packed value for a stock client: bytes and text as they are, the rest as JSON."""
    try:
        value = unpack_value(packed, read_extension_as_text)
        if isinstance(value, bytes):
            return value
        if isinstance(value, str):
            return value.encode(errors="surrogatepass")
        if SIGNATURE not in packed:
            with suppress(TypeError, ValueError):
                if not repeats_a_key(text := to_json(value)):
                    return text
        return to_json(_nearest_json(value))
    except _CONVERSION_ERRORS:
        return packed  # JSON cannot represent this value.


def to_typed(packed: bytes, max_bytes: int) -> TypedPayload:
    """Convert a packed value so that `from_typed` restores it exactly.

    It is like `to_bytes`, but a value that JSON would change or make too large stays msgpack.
    """
    try:
        value = unpack_value(packed, read_extension_as_text)
        if isinstance(value, bytes):
            return "", value, ""
        if isinstance(value, str):
            return TEXT, value.encode(errors="surrogatepass"), ""
        labels = ""
        if SIGNATURE in packed or may_have_marks(packed):
            value, labels = structure_marked(
                packed, value, lambda data, _: detach_labels(data), Any, read_extension_as_text
            )
        if len(text := to_json(value)) + len(labels) <= max_bytes and json.loads(text) == value:
            return JSON, text, labels
    except _CONVERSION_ERRORS:
        pass
    return MSGPACK, packed, ""


def from_typed(kind: str, data: bytes, labels: str = "") -> bytes:
    """Return the packed value. Data that has no kind, or does not match its kind, is bytes."""
    try:
        if kind == TEXT:
            return pack_value(data.decode(errors="surrogatepass"))
        if kind == JSON:
            value = json.loads(data)
            if labels:
                return pack_marked(attach_labels(value, labels, len(data)))
            return pack_value(value)
    except _CONVERSION_ERRORS:
        pass
    return data if kind == MSGPACK and data else pack_value(data)


def _nearest_json(value: Any) -> object:
    """Replace what JSON lacks: bytes with base64, NaN and infinities with null, and so on."""
    kind = type(value)
    if kind is dict:
        near = {_nearest_key(key): _nearest_json(each) for key, each in value.items()}
        if len(near) < len(value):
            raise ValueError("two keys have the same text")
        return near or value
    if kind is list or kind is tuple:
        return list(map(_nearest_json, value))
    if kind is ScalarText:
        return value.text
    if kind is bytes:
        return base64.b64encode(value).decode()
    if kind is float and not math.isfinite(value):
        return None
    return value.to_unix() if kind is msgpack.Timestamp else value


def _nearest_key(key: object) -> str:
    return near if isinstance(near := _nearest_json(key), str) else json.dumps(near)
