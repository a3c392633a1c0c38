"""`open_scribe`, and the `Scribe` that it gives."""

from collections.abc import AsyncIterator, Callable, Iterable, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from functools import partial
from typing import Any, overload

import trio

from .._core.arguments import check_name, expect, expect_plain_function
from .._core.errors import OutcomeUnknownError, RefusedError
from .._core.limits import counted
from .._core.payloads import AnyPayloads, T, TypeForm, expect_several
from .._runtime.logs import warn_unconfirmed
from ..chord import Ring
from ..chord._machines.scribe.config import ScribeSettings
from ..chord._machines.scribe.publisher import Stream
from ..chord._machines.statistics import ScribeStatistics, scribe_statistics
from ._subscription import Subscription, logger


class Scribe:
    """Publishes and subscribes at one node of a ring. It is made by `open_scribe`.

    Tasks may share it. `publish` always honours cancellation, but yields to other tasks only every
    64 calls or every millisecond.
    """

    def __init__(self, ring: Ring[Any], settings: ScribeSettings) -> None:
        self._ring = ring
        self._publisher = ring._machine.start_publishing(settings)
        self._publish = ring._driver.bind(self._publisher.publish, is_send=True)
        self._publish_in_batch = ring._driver.bind(self._publisher.publish)
        self._pack = ring._any_payloads.pack
        self._checkpoint, self._check_caller = ring._checkpoint, ring._check_caller
        self._subscriptions: dict[Subscription[Any], None] = {}
        self._is_closed = False

    def __repr__(self) -> str:
        return f"<Scribe at {self._ring.address}>"

    @property
    def id(self) -> str:
        """The id that subscribers see as the `publisher` of this node's messages."""
        return self._publisher.id

    async def create(self, topic: str) -> None:
        """Create `topic` at its root, and keep it there.

        This is optional, because publishing or subscribing also creates a topic.
        """
        self._check_caller()
        await trio.lowlevel.checkpoint()
        self._check_topic(topic)
        stream = await self._wait_for(partial(self._publisher.open_stream, topic))
        await self._wait_on(stream, lambda: stream.root)

    @overload
    def subscribe(
        self,
        topic: str,
        *,
        payload_type: type[T] | None = ...,
        on_gap: Callable[[int | None], object] | None = ...,
        backpressure: bool = ...,
    ) -> AbstractAsyncContextManager[Subscription[T]]: ...
    @overload
    def subscribe(
        self,
        topic: str,
        *,
        payload_type: TypeForm[T],
        on_gap: Callable[[int | None], object] | None = ...,
        backpressure: bool = ...,
    ) -> AbstractAsyncContextManager[Subscription[T]]: ...
    @asynccontextmanager
    async def subscribe(
        self,
        topic: str,
        *,
        payload_type: TypeForm[T] | None = None,
        on_gap: Callable[[int | None], object] | None = None,
        backpressure: bool = True,
    ) -> AsyncIterator[Subscription[T]]:
        """Receive the messages that are published from the moment that the block is entered.

        `topic`: The topic's name, as for `Scribe.publish`. Scribe has no patterns, and logs a
        warning for a name that looks like one.

        `payload_type`: The type to decode payloads into. With `None` they arrive as plain values.

        `on_gap`: A plain function that is told of lost messages. It is called in the receiving
        task, at the place of the loss in the stream, with the number lost. Without it, a gap logs a
        warning.

        `backpressure`: If true, the topic's publishers wait while this subscription's buffer is
        full, unless the subscription is stuck (see `Limits.stuck_bytes`). If false, they never
        wait, and a subscription with a full buffer misses messages.

        Entering raises `BadNameError` for an empty name, and `LimitError` for one that is too long.
        Leaving the block unsubscribes.
        """
        self._check_caller()
        unpack = self._ring._any_payloads.of(payload_type).unpack
        expect("backpressure", backpressure, bool)
        if on_gap is not None:
            expect_plain_function("on_gap", on_gap)
        await trio.lowlevel.checkpoint()
        self._check_topic(topic)
        if not {"*", ">"}.isdisjoint(topic.split(".")):
            logger.warning("Scribe has no patterns, so %.80r is only the topic of that name", topic)
        subscription = Subscription[T](self._ring, topic, unpack, on_gap, backpressure=backpressure)
        self._subscriptions[subscription] = None
        try:
            await subscription._wait_in_effect()
            yield subscription
        finally:
            del self._subscriptions[subscription]
            subscription._close()

    async def publish(self, topic: str, payload: object, *, payload_type: Any = None) -> None:
        """Send a message to a topic's subscribers. If this is cancelled, nothing was sent.

        This waits only while the topic's buffer is full. To wait for the root, call `flush`.

        `topic`: The topic's name, which is any text of 1 to `Limits.name_bytes` bytes.

        `payload`: The value to send, of up to `Limits.message_bytes`.

        `payload_type`: The type that the payload must have, such as `list[Reading]`. A dataclass,
        an attrs class or a pydantic model can be sent without one.

        Raises `BadNameError` for an empty name, `LimitError` if the name or the payload is too
        large, and `TypeError` if the payload cannot be encoded.
        """
        await self._checkpoint()
        self._check_topic(topic)
        await self._publish_each(topic, (self._pack(payload, payload_type),))

    def publish_nowait(self, topic: str, payload: object, *, payload_type: Any = None) -> None:
        """Publish as `publish` does, but raise `trio.WouldBlock` if the buffer is full.

        `topic`, `payload`, `payload_type`: As for `Scribe.publish`.
        """
        self._check_caller()
        self._check_topic(topic)
        packed = self._pack(payload, payload_type)
        if (stream := self._publisher.stream_with_room(topic)) is None:
            raise trio.WouldBlock("the root is away, or a subscriber is slow")
        self._publish(stream, packed)

    async def publish_many(
        self, topic: str, payloads: Iterable[object], *, payload_type: Any = None
    ) -> None:
        """Publish several messages on one topic. This is faster than a `publish` for each.

        If this is cancelled, the first few may have been sent.

        `topic`, `payload_type`: As for `publish`.

        `payloads`: An iterable of values. If any is too large or cannot be encoded, none is sent.
        """
        await self._checkpoint()
        self._check_topic(topic)
        await self._publish_each(
            topic, [self._pack(each, payload_type) for each in expect_several(payloads)]
        )

    async def flush(self) -> None:
        """Wait until the topics' roots have every message that was published before this call.

        Cancelling the wait does not recall any message.
        """
        self._check_caller()
        await trio.lowlevel.checkpoint()
        self._check_open()
        for stream, last in [(each, each.last) for each in self._publisher.busy]:
            await self._wait_confirmed(stream, last)

    def statistics(self) -> ScribeStatistics:
        """Return a snapshot of this node's part in the topics' trees."""
        return scribe_statistics(self._ring._machine)

    async def _publish_each(self, topic: str, payloads: Sequence[bytes]) -> None:
        publish = self._publish if len(payloads) == 1 else self._publish_in_batch
        for packed in payloads:
            stream = self._publisher.stream_with_room(topic) or await self._wait_for_room(topic)
            publish(stream, packed)

    async def _wait_for_room(self, topic: str) -> Stream:
        return await self._wait_for(partial(self._publisher.stream_with_room, topic))

    async def _wait_confirmed(self, stream: Stream, number: int) -> None:
        await self._wait_on(stream, lambda: stream.confirmed >= number)

    async def _wait_for(self, find: Callable[[], Stream | None]) -> Stream:
        """Wait until `find`, which may open a topic's stream, returns one."""
        while (stream := self._ring._apply(find)) is None:
            await self._wait_on(self._publisher, find)
        return stream

    async def _wait_on(self, subject: object, condition: Callable[[], object]) -> None:
        await self._ring._wait_on(subject, lambda: self._is_closed or condition())
        self._check_open()

    async def _drain(self) -> None:
        """Flush for as long as there is progress, since a slow subscriber may take any time."""
        publisher, before = self._publisher, None
        while publisher.unconfirmed not in (0, before) and not self._ring._is_closed:
            before = publisher.unconfirmed
            with trio.move_on_after(self._ring._config.connect_timeout):
                await self.flush()
        if publisher.unconfirmed:
            messages = counted(publisher.unconfirmed, "published message")
            raise OutcomeUnknownError(f"{messages} may be lost: no root has confirmed them")
        # While a tree is being repaired, its subscribers may need to fetch from this node.
        with trio.move_on_after(self._ring._config.connect_timeout):
            while trio.current_time() < publisher.needed_until and not self._ring._is_closed:  # noqa: ASYNC110
                await trio.sleep_until(publisher.needed_until)

    def _check_topic(self, topic: str) -> None:
        if self._is_closed or self._ring._is_closed:
            self._check_open()
        if type(topic) is not str or topic not in self._publisher.streams:
            check_name("the topic's name", topic, self._ring._config.limits.name_bytes)

    def _check_open(self) -> None:
        if self._is_closed:
            raise trio.ClosedResourceError("the scribe is closed")
        self._ring._check_open()

    def _close(self) -> None:
        self._is_closed = True
        for subscription in self._subscriptions:
            subscription._close()
        self._ring._apply(self._ring._machine.stop_publishing)
        self._ring._driver.waiters.wake_all()

    # The rest is for `aio` and `blocking`, which pack on other threads. See `SendBridge`.

    def _make_packer(self) -> Callable[[str, object, Any], bytes]:
        """Return a function that checks a topic and packs a payload, for use on other threads."""
        # The ring's packers keep state, and are used on its own thread.
        pack = AnyPayloads(self._ring._config.limits).pack

        def check_and_pack(topic: str, payload: object, payload_type: Any) -> bytes:
            self._check_topic(topic)
            return pack(payload, payload_type)

        return check_and_pack

    def _has_room_after(self, topic: str, packed: bytes, count: int, size: int) -> bool:
        """Whether a message fits behind `count` others, of `size` bytes. Any thread may ask."""
        return self._publisher.has_room_after(topic, count, size)

    def _publish_packed(self, batches: Iterable[tuple[str, list[bytes]]]) -> None:
        def publish_all() -> None:
            publisher = self._publisher
            for topic, payloads in batches:
                for packed in payloads:
                    stream = publisher.open_stream(topic) or publisher.add_stream(topic)
                    publisher.publish(stream, packed)

        self._ring._apply(publish_all)


@asynccontextmanager
async def open_scribe(
    ring: Ring[Any], *, settings: ScribeSettings = ScribeSettings()
) -> AsyncIterator[Scribe]:
    """Publish and subscribe on a ring, until the block ends.

    Every node of a ring forwards messages for the topics' trees, whether or not it opens a scribe.

    `ring`: The `Ring` to run on. A ring has at most one scribe, and a second raises `RefusedError`.

    `settings`: This node's `ScribeSettings`.

    A normal exit waits until the roots have every published message, and raises
    `OutcomeUnknownError` if that makes no progress for the ring's `connect_timeout`. If a tree is
    being repaired, the exit waits a few seconds more, so that subscribers can still fetch missing
    messages from this node.
    """
    expect("ring", ring, Ring)
    expect("settings", settings, ScribeSettings)
    await ring._begin_call()
    if ring._machine.publisher:
        raise RefusedError("this ring has a scribe open already")
    scribe = Scribe(ring, settings)
    try:
        with warn_unconfirmed(logger, "the scribe", lambda: scribe._publisher.unconfirmed):
            yield scribe
            await scribe._drain()
    finally:
        scribe._close()
