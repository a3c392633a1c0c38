"""The codec for both ends of the protocol that NATS's documentation calls "Client Protocol".

Each op is one control line of text, and an op that carries a message is followed by that many
bytes. Subjects stay bytes here, and the machines validate them.
"""

import json
import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import attrs

from ..._core.errors import ProtocolError
from ..._core.jsontext import to_json
from ..._core.limits import KIB, MIB

Data = TypeVar("Data", bound=bytes | memoryview)

VERSION_LINE = b"NATS/1.0"
NO_RESPONDERS = b"NATS/1.0 503\r\n\r\n"
"""The headers of the status that answers a request to which nobody subscribes."""
PING, PONG, OK = b"PING\r\n", b"PONG\r\n", b"+OK\r\n"

MAX_CLIENT_LINE_BYTES, MAX_SERVER_LINE_BYTES = 4 * KIB, 64 * KIB
"""The longest control line that we read from a client, and from a server."""
MAX_SERVER_MESSAGE_BYTES = 65 * MIB
"""No server may be configured with a `max_payload` of more than 64 MiB."""
MAX_BATCH_BYTES, MAX_BATCH_MESSAGES = 48 * KIB, 500
"""Where a batch of consecutive messages is cut off."""
MAX_COPIED_BYTES = 4 * KIB
"""A payload up to this size is joined to its control line. A larger one is not copied."""
_REPLY_AND_SIZES = rb" ?(?:(\S{1,1024}+) )??(?(1)(\d{1,9}) )(\d{1,9})\r\n"
_HEADERS = re.compile(rb"NATS/1\.0(?: [0-9]{3}[ -~]*+)?\r\n(?:[^\r\n]++\r\n)*+\r\n")

# These texts of `-ERR` are NATS's own, and clients match on them.
UNKNOWN_OPERATION = "Unknown Protocol Operation"
PARSER_ERROR = "Parser Error"
LONG_LINE = "Maximum Control Line Exceeded"
LARGE_PAYLOAD = "Maximum Payload Violation"


class Msg(NamedTuple):
    """A `MSG` or `HMSG` from a server, or with an empty `sid` a `PUB` or `HPUB` from a client."""

    subject: bytes
    sid: bytes
    reply: bytes
    headers: bytes
    data: bytes

    @property
    def status(self) -> int:
        """The code of a server's status message, such as 503 for no responders, or else 0."""
        code = self.headers[len(VERSION_LINE) :].partition(b"\r\n")[0].strip()[:3]
        return int(code) if code.isdigit() and not self.data else 0


@attrs.frozen
class Info:
    """`INFO`: a server's limits and features."""

    fields: dict[str, Any] = attrs.field(repr=False)


@attrs.frozen
class Connect:
    """`CONNECT`: a client's options and credentials."""

    fields: dict[str, Any] = attrs.field(repr=False)


@attrs.frozen
class Sub:
    """`SUB`. The queue group is empty if there is none."""

    subject: bytes
    queue_group: bytes
    sid: bytes


@attrs.frozen
class Unsub:
    """`UNSUB`, which takes effect once the subscription has had `max_msgs` messages in all."""

    sid: bytes
    max_msgs: int


@attrs.frozen
class Ping:
    """`PING`."""


@attrs.frozen
class Pong:
    """`PONG`."""


@attrs.frozen
class Ok:
    """`+OK`."""


@attrs.frozen
class Err:
    """`-ERR`."""

    text: str


def _parse_count(arg: bytes) -> int:
    if not arg.isdigit() or len(arg) > 18:
        raise ProtocolError(PARSER_ERROR)
    return int(arg)


def parse_object(text: bytes) -> dict[str, Any] | None:
    """Parse a JSON object, or return `None` if the text is anything else."""
    try:
        value = json.loads(text)
    except (ValueError, RecursionError):
        return None
    return value if isinstance(value, dict) else None


def _parse_fields(text: bytes) -> dict[str, Any]:
    if (fields := parse_object(text)) is None:
        raise ProtocolError(PARSER_ERROR)
    return fields


class _OpDecoder:
    """Splits a byte stream into ops. Consecutive messages come as one list of `Msg`.

    A subclass knows the ops of one direction.
    """

    trusted: bool
    _max_line_bytes: int
    _msg_op: bytes
    """The op that carries a message. `_hmsg_op` carries one that has headers."""
    _hmsg_op: bytes
    _required_names: int
    """How many arguments come before the optional reply subject: the subject, and maybe a sid."""
    _usual_line: re.Pattern[bytes]
    """The control line of a message, as clients and servers write it."""

    def __init__(self, message_bytes: int) -> None:
        self._max_message_bytes = message_bytes
        self._buffer = bytearray()

    @property
    def buffered(self) -> int:
        return len(self._buffer)

    def feed(self, data: bytes) -> None:
        self._buffer += data

    def next_message(self) -> object | None:
        if (found := self._peek(0)) is None:
            return None
        message, end = found
        if isinstance(message, Msg):
            message = batch = [message]
            if end < len(self._buffer):
                end += self._extend(batch, bytes(self._buffer[end:MAX_BATCH_BYTES]))
        del self._buffer[:end]
        return message

    def _extend(self, batch: list[Msg], data: bytes) -> int:
        """Add the messages that `data` begins with, and return their size.

        It stops at anything unusual or wrong, which `_peek` then reads in the next call.
        """
        match, max_size, at = self._usual_line.match, self._max_message_bytes, 0
        for _ in range(MAX_BATCH_MESSAGES - 1):
            if (line := match(data, at)) is None:
                break
            _, subject, sid, reply, header_size, size = line.groups(b"")
            middle = start = line.end()
            if header_size:
                middle += int(header_size)
            end = start + int(size)
            if middle > end or end - start > max_size or data[end : end + 2] != b"\r\n":
                break
            fields = subject, sid, reply, data[start:middle], data[middle:end]
            batch.append(tuple.__new__(Msg, fields))  # Its own constructor is Python, and slow.
            at = end + 2
        return at

    def _peek(self, start: int) -> tuple[object, int] | None:
        """Return the op that begins at `start` and where it ends, or `None` if it is incomplete."""
        buffer = self._buffer
        if (end := buffer.find(b"\n", start, start + self._max_line_bytes)) < 0:
            if len(buffer) - start >= self._max_line_bytes:
                raise ProtocolError(LONG_LINE)
            return None
        line = bytes(buffer[start:end])
        op, *args = line.split() or [b""]
        if (op := op.upper()) == self._msg_op:
            return self._peek_msg(args, 1, end + 1)
        if op == self._hmsg_op:
            return self._peek_msg(args, 2, end + 1)
        if op in (b"PING", b"PONG"):
            return Ping() if op == b"PING" else Pong(), end + 1
        return self._parse(line, op, args), end + 1

    def _peek_msg(self, args: list[bytes], size_args: int, start: int) -> tuple[Msg, int] | None:
        """As `_peek`, for an op whose last `size_args` arguments are the sizes of what follows."""
        names = self._required_names
        if not 0 <= (has_reply := len(args) - size_args - names) <= 1:
            raise ProtocolError(PARSER_ERROR)
        size, header_size = _parse_count(args[-1]), _parse_count(args[-2]) if size_args == 2 else 0
        if size > self._max_message_bytes:
            raise ProtocolError(LARGE_PAYLOAD)
        if header_size > size:
            raise ProtocolError(PARSER_ERROR)
        buffer, middle, end = self._buffer, start + header_size, start + size
        if len(buffer) < end + 2:
            return None
        if buffer[end : end + 2] != b"\r\n":
            raise ProtocolError(PARSER_ERROR)
        sid, reply = args[1] if names == 2 else b"", args[names] if has_reply else b""
        headers = bytes(buffer[start:middle]) if header_size else b""
        return Msg(args[0], sid, reply, headers, bytes(buffer[middle:end])), end + 2

    def _parse(self, line: bytes, op: bytes, args: list[bytes]) -> object:
        """Parse an op that has no payload."""
        raise NotImplementedError


class ClientOpDecoder(_OpDecoder):
    """Decodes what a client sends."""

    trusted = False
    _max_line_bytes, _msg_op, _hmsg_op, _required_names = MAX_CLIENT_LINE_BYTES, b"PUB", b"HPUB", 1
    _usual_line = re.compile(rb"(H)?PUB (\S{1,1024}+) ()" + _REPLY_AND_SIZES)

    def _parse(self, line: bytes, op: bytes, args: list[bytes]) -> object:
        if op == b"SUB" and len(args) in (2, 3):
            return Sub(args[0], args[1] if len(args) == 3 else b"", args[-1])
        if op == b"UNSUB" and len(args) in (1, 2):
            return Unsub(args[0], _parse_count(args[1]) if len(args) == 2 else 0)
        if op.startswith(b"CONNECT"):
            return Connect(_parse_fields(line.lstrip()[len(b"CONNECT") :]))
        if not op:  # An empty line is ignored, as `+OK` is.
            return Ok()
        raise ProtocolError(PARSER_ERROR if op in (b"SUB", b"UNSUB") else UNKNOWN_OPERATION)


class ServerOpDecoder(_OpDecoder):
    """Decodes what a server sends."""

    trusted = True
    _max_line_bytes, _msg_op, _hmsg_op, _required_names = MAX_SERVER_LINE_BYTES, b"MSG", b"HMSG", 2
    _usual_line = re.compile(rb"(H)?MSG (\S{1,1024}+) (\S{1,64}+) " + _REPLY_AND_SIZES)

    def _parse(self, line: bytes, op: bytes, args: list[bytes]) -> object:
        rest = line.lstrip()[len(op) :].strip()
        if op == b"INFO":
            return Info(_parse_fields(rest))
        if op == b"-ERR":
            return Err(rest.strip(b"'").decode(errors="replace"))
        if op == b"+OK":
            return Ok()
        raise ProtocolError(UNKNOWN_OPERATION)


@attrs.frozen
class NatsCodec:
    """The driver's codec for NATS. Machines encode their own output, since they need its size."""

    _decoder_class: type[ClientOpDecoder] | type[ServerOpDecoder]
    _max_message_bytes: int = MAX_SERVER_MESSAGE_BYTES

    def decoder(self) -> ClientOpDecoder | ServerOpDecoder:
        return self._decoder_class(self._max_message_bytes)

    def encode(self, message: object) -> Sequence[bytes | memoryview]:
        assert isinstance(message, bytes | memoryview)
        return (message,)


def encode_msg(
    subject: bytes, sid: bytes, reply: bytes, headers: bytes, data: Data
) -> tuple[bytes | Data, ...]:
    """Encode a `MSG`, or a `PUB` if `sid` is empty, as pieces to be written in order.

    A large payload is a piece of its own, so that many links can share it.
    """
    names = b" ".join(filter(None, (b"MSG" if sid else b"PUB", subject, sid, reply)))
    if headers:
        head = b"H%b %d %d\r\n%b" % (names, len(headers), len(headers) + len(data), headers)
    else:
        head = b"%b %d\r\n" % (names, len(data))
    return (head, data, b"\r\n") if len(data) > MAX_COPIED_BYTES else (head + data + b"\r\n",)


def encode_pubs(messages: Iterable[tuple[bytes, bytes, bytes, bytes]]) -> bytes:
    """Encode a `PUB` for each subject, reply subject, block of headers and payload."""
    pieces = []
    for subject, reply, headers, data in messages:
        names = b"%b %b" % (subject, reply) if reply else subject
        if headers:
            fields = names, len(headers), len(headers) + len(data), headers, data
            pieces.append(b"HPUB %b %d %d\r\n%b%b\r\n" % fields)
        else:
            pieces.append(b"PUB %b %d\r\n%b\r\n" % (names, len(data), data))
    return b"".join(pieces)


def encode_json_op(op: bytes, fields: dict[str, object]) -> bytes:
    return b"%b %b\r\n" % (op, to_json(fields))


def encode_error(text: str) -> bytes:
    return b"-ERR '%b'\r\n" % " ".join(text.split()).encode(errors="replace")


def encode_headers(fields: dict[str, str]) -> bytes:
    return b"%b\r\n%b\r\n" % (VERSION_LINE, encode_header_lines(fields))


def encode_header_lines(fields: dict[str, str]) -> bytes:
    return "".join([f"{name}: {value}\r\n" for name, value in fields.items()]).encode()


def sanitize_headers(headers: bytes) -> bytes:
    """Return the headers, rewritten if they are malformed.

    Anybody may have written them, and some malformed headers make a stock client stop reading.
    """
    if _HEADERS.fullmatch(headers):
        return headers
    fields = parse_headers(headers).items()
    return encode_headers({name: text for name, text in fields if (name + text).isprintable()})


def parse_headers(headers: bytes) -> dict[str, str]:
    """Parse a header block. The values of a repeated name are joined with commas, as in HTTP."""
    values: dict[str, list[str]] = {}
    for line in headers.decode(errors="replace").split("\r\n")[1:]:
        name, has_value, value = line.partition(":")
        if has_value:
            values.setdefault(name.strip(), []).append(value.strip())
    return {name: ", ".join(each) for name, each in values.items()}
