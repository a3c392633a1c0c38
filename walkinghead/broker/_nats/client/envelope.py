"""The NATS headers in which our clients tell each other a message's sender and payload type.

Messages with these headers are stored in streams, so their names and forms must not change.
"""

import re
import zlib
from typing import NamedTuple
from urllib.parse import unquote

import attrs

from ..._machines.protocol.options import (
    MAX_MS,
    SENDERS,
    JobId,
    JobOptions,
    sender_of,
    shorten_error,
)
from ..labels import LABELS_HEADER
from ..values import TYPE_HEADER, from_typed, to_typed
from ..wire import VERSION_LINE, Msg, encode_header_lines, encode_headers, parse_headers

FROM_HEADER = "Walkinghead-From"
"""Holds the three fields of a `Sender` and the CRC-32 of the subject, with spaces between."""
ID_HEADER = "Nats-Msg-Id"
JOB_ID_HEADER, SENT_HEADER = "Walkinghead-Id", "Walkinghead-Sent"
"""A job that has been moved has these, since its sender and its stream no longer tell."""
ATTEMPTS_HEADER, ERROR_HEADER = "Walkinghead-Attempts", "Walkinghead-Error"
"""For a dead letter. The error is percent-encoded."""
UNIQUE_HEADER = "Walkinghead-Unique"
IF_ABSENT = {"Nats-Expected-Last-Subject-Sequence": "0"}
"""JetStream then stores a message only if it has none on that subject."""
HEADER_BYTES = 512
"""How much of the server's `max_payload` is reserved for our headers."""

_FROM = re.compile(r"([0-9a-z]{1,64}) ([0-9]{1,18}) ([0-9]{1,18}) ([0-9a-f]{1,8})")
_WITH_SENDER = f"NATS/1.0\r\n{FROM_HEADER}: %b %d %d %x\r\n%b\r\n".encode()
_USUAL_HEADERS = re.compile(
    rf"NATS/1\.0\r\n{FROM_HEADER}: {_FROM.pattern}\r\n(?:{TYPE_HEADER}: ([a-z]+)\r\n)?"
    rf"(?:{ID_HEADER}: ([!-~]+)\r\n)?\r\n".encode()
)
"""What `wrap` writes for most messages. One match reads it in a fifth of the general time."""
_EMPTY_BLOCK_BYTES = len(encode_headers({}))
_RESERVED = "Nats-", "Walkinghead-"
_PLAIN_FIELDS = {ID_HEADER}
_UNIQUE = re.compile(r"[0-9a-f]{32}")


class Sender(NamedTuple):
    """Who sent a message, and its place among that sender's messages."""

    id: str = ""
    """A publisher's id or a producer's session. It is empty for a stock NATS client."""
    number: int = 0
    """The message's number among all that the sender has sent."""
    sequence: int = 0
    """Its number among the sender's messages on this subject, which reveals gaps. Queues use 0."""


_NO_SENDER = Sender()


def wrap(
    subject: bytes,
    packed: bytes,
    sender: tuple[str, int, int],
    max_bytes: int,
    extra: dict[str, str] | None = None,
) -> tuple[bytes, bytes]:
    """Convert one of our packed payloads into the headers and the data of a NATS message.

    `sender` has the fields of a `Sender`. No name in `extra` may be one that this adds.
    """
    lines = encode_header_lines(extra) if extra else b""
    if lines:
        max_bytes -= max(0, len(lines) + _EMPTY_BLOCK_BYTES - HEADER_BYTES // 2)
    kind, data, labels = to_typed(packed, max_bytes)
    if kind:
        ours = {TYPE_HEADER: kind, LABELS_HEADER: labels} if labels else {TYPE_HEADER: kind}
        lines = encode_header_lines(ours) + lines
    id_, number, sequence = sender
    if not id_:
        return b"%b\r\n%b\r\n" % (VERSION_LINE, lines), data
    # A bridge may copy our headers to another subject. The subject's checksum reveals that.
    return _WITH_SENDER % (id_.encode(), number, sequence, zlib.crc32(subject), lines), data


def unwrap(msg: Msg) -> tuple[Sender, bytes, dict[str, str]]:
    """Return a NATS message's sender, its packed payload, and the headers that are not ours."""
    if usual := _USUAL_HEADERS.fullmatch(msg.headers):
        id_, number, sequence, checksum, type_, message_id = usual.groups(b"")
        if int(checksum, 16) == zlib.crc32(msg.subject):
            # A named tuple's own constructor is Python, and slow.
            sender = tuple.__new__(Sender, (id_.decode(), int(number), int(sequence)))
            fields = {ID_HEADER: message_id.decode()} if message_id else {}
            return sender, from_typed(type_.decode(), msg.data), fields
    fields = parse_headers(msg.headers) if msg.headers else {}
    kind, sender = fields.pop(TYPE_HEADER, ""), _NO_SENDER
    if origin := _FROM.fullmatch(fields.pop(FROM_HEADER, "")):
        if int(origin[4], 16) == zlib.crc32(msg.subject):
            sender = Sender(origin[1], int(origin[2]), int(origin[3]))
        else:
            kind = ""  # The headers are another message's: nats-py copies them into a reply.
    return sender, from_typed(kind, msg.data, fields.pop(LABELS_HEADER, "")), fields


@attrs.define
class StoredJob:
    """What a message in a queue's stream says."""

    id: JobId
    sender: Sender
    message: bytes
    """Its headers and its payload, as our broker would deliver them."""
    sent_at: int
    unique: str
    attempts: int
    error: str


def read_job(msg: Msg, stream_key: int, sequence: int, stored_at: int) -> StoredJob:
    sender, packed, fields = unwrap(msg)
    if sender.id:
        id_ = JobId(sender_of(sender.id), sender.number)
    else:
        id_ = JobId(stream_key % SENDERS, sequence)
    if fields.keys() <= _PLAIN_FIELDS:
        return StoredJob(id_, sender, packed, min(stored_at, MAX_MS), "", 0, "")
    own = {name: text for name, text in fields.items() if not name.startswith(_RESERVED)}
    if own and len(headers := encode_headers(own)) < 2**16 - HEADER_BYTES:
        packed = JobOptions(headers).as_prefix() + packed
    unique = fields.get(UNIQUE_HEADER, "")
    return StoredJob(
        JobId.parse(fields.get(JOB_ID_HEADER, "")) or id_,
        sender,
        packed,
        number_in(fields.get(SENT_HEADER, "")) or min(stored_at, MAX_MS),
        unique if _UNIQUE.fullmatch(unique) else "",
        number_in(fields.get(ATTEMPTS_HEADER, "")),
        shorten_error(unquote(fields[ERROR_HEADER])) if ERROR_HEADER in fields else "",
    )


def number_in(text: str) -> int:
    return min(int(text), MAX_MS) if text.isascii() and text.isdigit() and len(text) < 20 else 0


def moved_fields(msg: Msg, job: StoredJob) -> dict[str, str]:
    """The headers for a copy in another stream: all but the sender, a death and NATS's own."""
    dropped = FROM_HEADER, ATTEMPTS_HEADER, ERROR_HEADER, "Nats-"
    fields = parse_headers(msg.headers).items()
    kept = {name: value for name, value in fields if not name.startswith(dropped)}
    return kept | {JOB_ID_HEADER: str(job.id), SENT_HEADER: str(job.sent_at)}
