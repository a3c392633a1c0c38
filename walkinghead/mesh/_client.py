"""`open_mesh_client`, and the `MeshClient` that it gives."""

import secrets
from collections.abc import AsyncIterator, Callable, Iterable, Mapping
from contextlib import asynccontextmanager
from typing import Any, Generic, TypeVar

import trio

from .._core import jsontext
from .._core.address import Address, parse_addresses
from .._core.arguments import (
    check_name,
    expect,
    expect_plain_function,
    expect_positive,
)
from .._core.errors import OutcomeUnknownError, WalkingheadError
from .._core.events import LogEvent
from .._core.gaps import Gap
from .._core.limits import Limits
from .._core.outbox import LinkOutbox
from .._runtime.driver import Driver
from .._runtime.lifetime import expect_trio, open_background
from .._runtime.logs import gap_handler
from .._runtime.receive_channel import ReceiveChannel
from .._runtime.system import this_system
from .._runtime.tls import Tls
from ._machines.client import ClientConfig, ClientMachine, MeshClientStatistics
from ._machines.events import Failed, Ready, Registered
from ._machines.messages import ANONYMOUS
from ._machines.wire.activities import ActivityWriter
from ._machines.wire.codec import MeshCodec, post_opening
from ._reporting import log_event, logger

In = TypeVar("In")
Out = TypeVar("Out")

warn_of_gap = gap_handler(None, logger, lambda: "the mesh")


class Client(ReceiveChannel[Out], Generic[In, Out]):
    """A client that sends `In` and receives `Out`, with JSON made and read by a subclass."""

    def __init__(
        self,
        config: ClientConfig,
        tls: Tls | None,
        on_gap: Callable[[int | None], object],
        nursery: trio.Nursery,
    ) -> None:
        self._config = config
        self._on_gap = on_gap
        envelope_bytes = len(post_opening(config.username, config.secret) + b"}")
        self._writer = ActivityWriter(config.limits, envelope_bytes)
        out = LinkOutbox()
        self._machine = ClientMachine(
            config=config, rng=this_system().random(), out=out, now=trio.current_time()
        )
        self._outgoing = self._machine.outgoing
        self._driver = Driver(
            machine=self._machine,
            out=out,
            codec=MeshCodec(config.limits, is_client=True),
            limits=config.limits,
            on_event=self._handle_event,
            nursery=nursery,
            tls=tls,
        )
        super().__init__(self._driver)
        self._take = self._driver.bind(ClientMachine.take)
        self._give_post = self._driver.bind(self._machine.post, is_send=True)
        self._is_ready = self._is_closed = self._is_logged_out = False
        self._error: WalkingheadError | None = None

    def __repr__(self) -> str:
        return f"<MeshClient {self.username!r}, of the server at {self.server}>"

    def _encode(self, activity: In) -> bytes:
        raise NotImplementedError

    def _decode(self, text: bytes) -> Out:
        raise NotImplementedError

    def _handle_registered(self) -> None:
        """A subclass can act here on a registration, even if the login then fails."""

    async def _wait_ready(self) -> None:
        await self._wait_until(lambda: self._is_ready)

    @property
    def server(self) -> Address:
        """The address of the server that the client is logged in at, or is trying to reach."""
        return self._machine.address

    @property
    def username(self) -> str:
        """The name that the client logs in with, which may be `"anonymous"`."""
        return self._config.username

    @property
    def user_secret(self) -> str | None:
        """The user's secret, whether given or generated, or `None` for an anonymous client."""
        return None if self.username == ANONYMOUS else self._config.secret

    def statistics(self) -> MeshClientStatistics:
        """Return a snapshot of the client's counts."""
        return self._machine.statistics()

    async def send(self, payload: In) -> None:
        """Broadcast a message. If this is cancelled, nothing was sent.

        This waits only while the send buffer is full. To wait for confirmation, call `flush`.

        `payload`: The value to send. If it exceeds the `Limits`, this raises `LimitError`. If it
        cannot be encoded, this raises `TypeError` or `ValueError`.
        """
        await self._checkpoint()
        text = self._encode(payload)
        if not self._outgoing.has_room():
            await self._wait_for_room()
        self._post(text)

    def send_nowait(self, payload: In) -> None:
        """Send `payload` as `send` does, but raise `trio.WouldBlock` if the buffer is full."""
        self._check_caller()
        text = self._encode(payload)
        if not self._outgoing.has_room():
            self._check_open()
            raise trio.WouldBlock
        self._post(text)

    async def send_many(self, payloads: Iterable[In]) -> None:
        """Broadcast several messages. This is faster than a `send` for each.

        If this is cancelled, the first few may have been sent.

        `payloads`: An iterable of values. If any is too large or cannot be encoded, none is sent.
        """
        await self._checkpoint()
        for text in [self._encode(activity) for activity in payloads]:
            if not self._outgoing.has_room():
                await self._wait_for_room()
            self._post(text)

    async def flush(self) -> None:
        """Wait until every reachable server has every activity that was sent before this call.

        Cancelling the wait does not recall any activity. Raises `OutcomeUnknownError` if the client
        loses the mesh first.
        """
        self._check_caller()
        sent = self._outgoing.posted
        await self._wait_until(lambda: self._outgoing.confirmed >= sent)

    async def aclose(self) -> None:
        """Close this object now, in the same way as a normal exit from its block.

        Use it to leave early, or from another task. Tasks that are waiting to receive get
        `trio.ClosedResourceError`.
        """
        self._check_caller()
        try:
            await trio.lowlevel.checkpoint()
            if not self._is_closed:
                self._is_closed = True
                await self._flush_while_discarding()
        finally:
            self._close()
        await self._driver.wait_closed()

    def _take_next(self) -> Out | Gap | None:
        if self._machine.peek() and not self._is_closed:
            item = self._take(self._machine)
            return self._decode(item) if isinstance(item, bytes) else Gap(item.count)
        if self._is_logged_out and not self._is_closed:
            raise trio.EndOfChannel
        self._check_open()
        if not self._config.receive:
            raise RuntimeError("this client was opened with receive=False")
        return None

    def _take_for_batch(self) -> Out | None:
        if not isinstance(text := self._machine.peek(), bytes):
            return None
        self._take(self._machine)
        return self._decode(text)

    async def _wait_for_next(self) -> None:
        await self._driver.wait_until(lambda: self._machine.peek() or self._has_ended())

    async def _flush_while_discarding(self) -> None:
        """Flush for as long as there is progress, and drop whatever arrives meanwhile."""
        machine, outgoing, timeout = self._machine, self._outgoing, self._config.connect_timeout
        with trio.move_on_after(timeout) as scope:
            while (confirmed := outgoing.confirmed) < outgoing.posted:
                if self._error:
                    raise self._error
                while machine.peek():  # Nobody will read these, and confirmations wait behind them.
                    self._take(machine)
                await self._driver.wait_until(
                    lambda: outgoing.confirmed != confirmed or machine.peek() or self._error
                )
                if outgoing.confirmed > confirmed:
                    scope.deadline = trio.current_time() + timeout
        if unconfirmed := outgoing.unconfirmed:
            raise OutcomeUnknownError(
                f"the mesh stalled for {timeout:g} s; activities unconfirmed: {unconfirmed}"
            )

    def _close(self) -> None:
        self._is_closed = True
        self._log_out()

    def _log_out(self) -> None:
        """End the session. What has arrived can still be received, and then the channel ends."""
        self._is_logged_out = True
        self._driver.apply(self._machine.close)

    def _post(self, text: bytes) -> None:
        if self._is_logged_out or self._is_closed or self._error:
            self._check_open()
        self._give_post(text)

    def _has_ended(self) -> bool:
        return self._is_closed or self._is_logged_out or self._error is not None

    def _check_open(self) -> None:
        if self._is_closed or self._is_logged_out:
            raise trio.ClosedResourceError("the client is closed")
        if self._error:
            raise self._error.with_traceback(None)

    async def _wait_until(self, condition: Callable[[], bool]) -> None:
        await self._driver.wait_until(lambda: condition() or self._has_ended())
        if not condition():
            self._check_open()

    def _handle_event(self, event: object) -> None:
        match event:
            case Ready():
                self._is_ready = True
            case Registered():
                self._handle_registered()
            case LogEvent():
                log_event(event)
            case Failed(error):
                self._error = error

    # The rest is for `aio` and `blocking`, which pack on other threads. See `SendBridge`.

    def _pack_if_open(self, activity: In) -> bytes:
        self._check_open()
        return self._encode(activity)

    def _has_room_after(self, key: None, text: bytes, count: int, size: int) -> bool:
        """Whether a message fits behind `count` others, of `size` bytes. Any thread may ask."""
        return self._outgoing.has_room(count, size)

    async def _wait_for_room(self) -> None:
        await self._wait_until(self._outgoing.has_room)

    def _send_packed(self, texts: list[bytes]) -> None:
        def post_all() -> None:
            for text in texts:
                self._machine.post(text)

        self._driver.apply(post_all)


class MeshClient(Client[Mapping[str, Any], dict[str, Any]]):
    """A client that is logged in to a mesh, made by `open_mesh_client`.

    It sends and receives *activities*, which are JSON objects, as dicts. A received activity has
    its sender's name under `authenticated_user`. Sending raises `TypeError` for a key that is not a
    string, and `ValueError` for NaN or infinity.

    If no server accepts a login for `connect_timeout`, every later call raises `UnreachableError`,
    or `OutcomeUnknownError` if some activities were unconfirmed.

    A client is a `trio.abc.ReceiveChannel`. `send` and `receive` always honour cancellation, but
    yield to other tasks only every 64 calls or every millisecond.
    """

    def _encode(self, activity: Mapping[str, Any]) -> bytes:
        return self._writer.write(activity)

    def _decode(self, text: bytes) -> dict[str, Any]:
        activity: dict[str, Any] = jsontext.parse_checked(text.decode())
        return activity


def generate_secret() -> str:
    return secrets.token_hex(13)


@asynccontextmanager
async def open_mesh_client(
    server: str | Address | Iterable[str | Address] = "127.0.0.1:3780",
    *,
    username: str | None = None,
    user_secret: str | None = None,
    register: bool = False,
    receive: bool = True,
    on_gap: Callable[[int | None], object] | None = None,
    tls: Tls | None = None,
    connect_timeout: float = 30.0,
    limits: Limits = Limits(),
) -> AsyncIterator[MeshClient]:
    """Log in to a mesh, and stay logged in until the block ends.

    The block is entered once the login is in effect. If its server dies, the client resumes at
    another.

    `server`: The address of one server, or of several. The client learns of the others from the
    mesh.

    `username`: The user's name, of up to `Limits.name_bytes`. With `None` the client is anonymous.

    `user_secret`: The user's secret, of up to 1 KiB. A login with a name needs it. If you register
    without one, the client generates one, which you can read from `MeshClient.user_secret`.

    `register`: If true, register the name before logging in. A name can be registered only once, so
    a program that runs repeatedly should try a login first, and register after an
    `AuthenticationError`.

    `receive`: Pass false if the application only sends. Receiving then raises `RuntimeError`.

    `on_gap`: A plain function that is told of lost activities. It is called in the receiving task,
    at the place of the loss in the stream, with the number lost. Without it, a gap logs a warning.

    `tls`: A `Tls`, if the servers use TLS.

    `connect_timeout`: How many seconds the client keeps trying to log in, at the start or after
    losing its server, before it raises `UnreachableError`. It also limits how long leaving waits
    without progress.

    `limits`: The client's `Limits`. Use the same as the servers.

    Entering raises `AuthenticationError` if the login is refused, `RefusedError` if the
    registration is refused, and `OutcomeUnknownError` if the registration may yet take effect. A
    normal exit flushes and logs out, and raises `OutcomeUnknownError` if the flush stalls for
    `connect_timeout`.
    """
    expect_trio()
    expect("username", username, str | None)
    expect("user_secret", user_secret, str | None)
    expect("register", register, bool)
    expect("receive", receive, bool)
    expect("tls", tls, Tls | None)
    expect("limits", limits, Limits)
    expect_positive("connect_timeout", connect_timeout)
    on_gap = warn_of_gap if on_gap is None else on_gap
    expect_plain_function("on_gap", on_gap)
    if username is not None:
        check_name("the username", username, limits.name_bytes)
    if username is None and (register or user_secret is not None):
        raise ValueError("register and user_secret need a username")
    if user_secret is None and not register and username not in (None, ANONYMOUS):
        raise ValueError("a username needs its user_secret, or register=True")
    config = ClientConfig(
        servers=parse_addresses(server, "server"),
        username=ANONYMOUS if username is None else username,
        secret=generate_secret() if register and user_secret is None else user_secret or "",
        register=register,
        receive=receive,
        connect_timeout=connect_timeout,
        limits=limits,
    )
    async with open_background() as nursery:
        client = MeshClient(config, tls, on_gap, nursery)
        try:
            await client._wait_ready()
            yield client
            await client.aclose()
        finally:
            client._close()
