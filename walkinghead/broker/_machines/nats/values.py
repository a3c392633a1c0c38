"""Our payloads, which are packed values, as NATS's, which are bytes."""

import base64
import json
import math
from typing import Any

import msgpack

from ...._core.jsontext import to_json
from ...._core.packing import pack_value, unpack_value

TYPE_HEADER = "Walkinghead-Type"
TEXT, JSON, MSGPACK = "text", "json", "msgpack"

_UNREADABLE = (ValueError, TypeError, OverflowError, RecursionError)


def to_bytes(packed: bytes) -> bytes:
    """For a stock client. Bytes and text go as they are, and all else as JSON."""
    try:
        value = unpack_value(packed)
        if isinstance(value, bytes):
            return value
        if isinstance(value, str):
            return value.encode(errors="surrogatepass")
        try:
            return to_json(value)
        except (TypeError, ValueError):
            return to_json(_nearest_json(value))
    except _UNREADABLE:
        return packed  # No client of ours sent it.


def to_typed(packed: bytes, most_bytes: int) -> tuple[str, bytes]:
    """As `to_bytes`, with a type by which `from_typed` gets the same value back.

    So a value that JSON would change, or would make too large, stays msgpack.
    """
    try:
        value = unpack_value(packed)
        if isinstance(value, bytes):
            return "", value
        if isinstance(value, str):
            return TEXT, value.encode(errors="surrogatepass")
        if len(text := to_json(value)) <= most_bytes and json.loads(text) == value:
            return JSON, text
    except _UNREADABLE:
        pass
    return MSGPACK, packed


def from_typed(kind: str, data: bytes) -> bytes:
    """What has no type, or is not of its type, is bytes."""
    try:
        if kind == TEXT:
            return pack_value(data.decode(errors="surrogatepass"))
        if kind == JSON:
            return pack_value(json.loads(data))
    except _UNREADABLE:
        pass
    return data if kind == MSGPACK and data else pack_value(data)


def _nearest_json(value: Any) -> object:
    kind = type(value)
    if kind is dict:
        return value and {_nearest_key(key): _nearest_json(each) for key, each in value.items()}
    if kind is list or kind is tuple:
        return list(map(_nearest_json, value))
    if kind is bytes:
        return base64.b64encode(value).decode()
    if kind is float and not math.isfinite(value):
        return None
    return value.to_unix() if kind is msgpack.Timestamp else value


def _nearest_key(key: object) -> str:
    return near if isinstance(near := _nearest_json(key), str) else json.dumps(near)
