"""`walkinghead mesh client`: lines in, activities out, each as the text that was written."""

from collections.abc import Callable
from contextlib import suppress

import trio

from .._core import jsontext
from .._core.errors import LimitError, OutcomeUnknownError, RefusedError, WalkingheadError
from .._runtime.lifetime import open_background
from .._runtime.tls import Tls
from ..mesh._client import Client, warn_of_gap
from ..mesh._machines.client import ClientConfig
from ..mesh._machines.registry import name_taken
from ..mesh._reporting import logger
from ..mesh._wire.activities import USER_FIELD, stamp_for, widen
from .lines import LineReader
from .output import Output
from .running import Stop
from .stdio import STDOUT, has_input_waiting, read_input, write_all, write_output

LAST_FLUSH_PATIENCE = 3.0


class _TextClient(Client[str, bytes]):
    on_registered: Callable[[], None]
    is_in_mid_input = has_all_input = False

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
        try:
            write_all(STDOUT, output.line("registered", sentence, username=name, secret=secret))
        except OSError:
            logger.warning("registered %s", sentence)

    async with open_background() as nursery:
        client = _TextClient(config, tls, on_gap, nursery)
        client.on_registered = on_registered
        try:
            await client._wait_ready()
        except OutcomeUnknownError as error:
            if secret_is_made_up:
                raise OutcomeUnknownError(f"{error}, with the secret {config.secret}") from error
            raise
        except RefusedError as error:
            if secret_is_made_up and name_taken(config.username) in str(error):
                raise RefusedError(f"{error}; to log in, give its secret with -s") from error
            raise
        finally:
            if stop.requested:
                raise ValueError("interrupted before the login, so nothing was sent")
        address = str(client.server)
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
        raise OutcomeUnknownError(f"interrupted; activities unconfirmed: {unconfirmed}")
    if not client.has_all_input and (client.is_in_mid_input or has_input_waiting()):
        raise ValueError(f"interrupted before the end of the input; lines sent: {statistics.sent}")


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
        client.is_in_mid_input = False
        data = await read_input()
        client.is_in_mid_input = True
        for number, line in lines.feed(data):
            try:
                await client.send(line)
            except LimitError as error:
                raise ValueError(f"line {number} of the input was not sent: {error}") from error
    client.has_all_input = True


def _line(activity: bytes, output: Output) -> bytes:
    if output.as_json:
        return b'{"event": "activity", "activity": %s}\n' % activity
    text = activity.decode()
    fields = jsontext.parse_checked(text)
    user = fields.pop(USER_FIELD, "?")
    if fields.keys() == {"text"} and isinstance(fields["text"], str):
        text = fields["text"]
    elif isinstance(user, str) and text.endswith(stamp := f",{widen(stamp_for(user))}"):
        text = text.removesuffix(stamp) + "}"
    return output.labelled(user if isinstance(user, str) else "?", text, "cyan")
