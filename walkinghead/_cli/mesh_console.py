"""`walkinghead mesh client`: lines in, activities out, each as the text that was written."""

import json
from collections.abc import Callable
from contextlib import suppress

import trio

from .._core import jsontext
from .._core.errors import LimitError, OutcomeUnknownError, WalkingheadError
from .._runtime.lifetime import open_background
from .._runtime.tls import Tls
from ..mesh._client import Client, warn_of_gap
from ..mesh._machines.client import ClientConfig
from ..mesh._wire.activities import USER_FIELD
from .lines import LineReader
from .output import Output
from .running import Stop
from .stdio import STDOUT, read_input, write_all, write_output

LAST_FLUSH_PATIENCE = 3.0


class _TextClient(Client[str, bytes]):
    on_registered: Callable[[], None]

    def _encode(self, activity: str) -> bytes:
        return self._writer.write_line(activity)

    def _decode(self, text: bytes) -> bytes:
        return text

    def _handle_registered(self) -> None:
        self.on_registered()

    async def finish(self) -> None:
        await self.flush()
        await self._wait_until(self._machine.has_come_back)
        self._log_out()


async def run_console(
    config: ClientConfig,
    tls: Tls | None,
    encoding: str | None,
    output: Output,
    stop: Stop,
    *,
    secret_is_made_up: bool,
) -> None:
    gaps: list[bytes] = []

    def on_gap(missed: int | None) -> None:
        warn_of_gap(missed)
        gaps.append(output.line("gap", f"{missed} activities are lost here", missed=missed))

    def on_registered() -> None:
        # At once, since the login may yet fail, and nobody else knows a made-up secret.
        name, secret = config.username, config.secret
        sentence = f"{name}, with the secret {secret}" if secret_is_made_up else name
        with suppress(OSError):
            write_all(STDOUT, output.line("registered", sentence, username=name, secret=secret))

    async with open_background() as nursery:
        client = _TextClient(config, tls, on_gap, nursery)
        client.on_registered = on_registered
        try:
            await client._wait_ready()
        except OutcomeUnknownError as error:
            if secret_is_made_up:
                raise OutcomeUnknownError(f"{error}, with the secret {config.secret}") from error
            raise
        address = str(client.address)
        await output.event("ready", f"logged in at {address} as {config.username}", address=address)
        try:
            with stop.interruptible():
                await _exchange(
                    client, LineReader(encoding, config.limits.message_bytes), gaps, output
                )
        finally:
            with trio.move_on_after(LAST_FLUSH_PATIENCE), suppress(WalkingheadError):
                await client.aclose()
    statistics = client.statistics()
    if unconfirmed := statistics.sent - statistics.confirmed:
        raise OutcomeUnknownError(f"stopped with {unconfirmed} activities unconfirmed")


async def _exchange(
    client: _TextClient, lines: LineReader, gaps: list[bytes], output: Output
) -> None:
    faults: list[ValueError] = []

    async def send_input() -> None:
        # A lost mesh is for the printer to report, once it has printed what arrived.
        with suppress(WalkingheadError):
            try:
                await _send_lines(client, lines)
            except ValueError as fault:
                faults.append(fault)
            await client.finish()

    async with open_background() as nursery:
        nursery.start_soon(send_input)
        with suppress(trio.EndOfChannel):
            while True:
                activities = await client.receive_many()
                await write_output(b"".join([*gaps, *(_line(each, output) for each in activities)]))
                gaps.clear()
        await write_output(b"".join(gaps))
    if faults:
        raise faults[0]


async def _send_lines(client: _TextClient, lines: LineReader) -> None:
    data = None
    while data != b"":
        for number, line in lines.feed(data := await read_input()):
            try:
                await client.send(line)
            except LimitError as error:
                raise ValueError(f"line {number} of the input was not sent: {error}") from error


def _line(activity: bytes, output: Output) -> bytes:
    if output.as_json:
        return b'{"event": "activity", "activity": %s}\n' % activity
    text = activity.decode()
    fields = jsontext.parse_checked(text)
    user = fields.pop(USER_FIELD, "?")
    if fields.keys() == {"text"} and isinstance(fields["text"], str):
        text = fields["text"]
    else:
        with suppress(ValueError):  # Python will not write a very long integer.
            text = json.dumps(fields, ensure_ascii=False)
    return output.labelled(user if isinstance(user, str) else "?", text, "cyan")
