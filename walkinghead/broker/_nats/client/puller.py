"""Fetches messages from the durable pull consumer that all of a queue's consumers share.

The consumer's config follows "Consumers" in NATS's documentation of JetStream.
"""

import math
from collections.abc import Callable
from functools import partial

from ...._core.errors import RefusedError, WalkingheadError
from ...._core.jsontext import to_json
from ..wire import Msg, parse_headers
from .api_response import NO_CONSUMER, SafeJson, parse_response
from .creation_guard import probe
from .jetstream import NANOSECONDS, JetStream, QueueDeletedError, Stream
from .request_mux import Coroutine, Request, Task

PULL_EXPIRY, EXPIRY_GRACE = 2.0, 1.0
"""The seconds for which the server keeps a pull, and how much longer we wait for its status."""
RECHECK_DELAY, CHECK_INTERVAL = 0.1, 10.0
"""The pause before the durable consumer is looked up again, and the interval of routine looks."""
MAX_UPDATES = 20
"""How many times `set_up` tries to raise `ack_wait`."""
MAX_WAITING = 10_000
"""How many pulls may wait at the durable consumer, from all clients together."""
BAD_REQUEST, TIMED_OUT = 400, (404, 408)
"""The statuses with which a pull ends: malformed, and no messages before it expired."""


class Puller:
    """Keeps at most one pull request outstanding, and keeps the durable consumer's config right.

    It is idle, pulling (`_outstanding` is not 0) or checking the config (`_check_task` is set), and
    `pull` does nothing unless it is idle. No status arrives for a pull that was lost with its
    server, so each pull also expires here.
    """

    def __init__(
        self,
        stream: Stream,
        ack_wait: float,
        jetstream: JetStream,
        *,
        on_msg: Callable[[Msg, bool], None],
        on_ready: Callable[[], None],
        on_error: Callable[[WalkingheadError], None],
    ) -> None:
        """`on_msg` gets each message, and `False` if its pull had been stopped.

        `on_ready` is called after some messages, and when a status or a check allows a pull.
        """
        self._stream, self._jetstream, self._mux = stream, jetstream, jetstream.mux
        self._ack_wait = math.ceil(ack_wait * NANOSECONDS)
        self._on_msg, self._on_ready, self._on_error = on_msg, on_ready, on_error
        self._sid = self._inbox = self._reply = b""
        """The subscription to the pulls' inbox, that inbox, and the latest pull's reply subject."""
        self._config = SafeJson(None)
        self._requested = self._outstanding = 0
        """How many messages the latest pull asked for, and how many of them may still come."""
        self._expires_at = math.inf
        self._check_due = -math.inf
        self._check_task: Task | None = None

    def set_up(self) -> Coroutine[None]:
        """Ensure that the durable consumer exists, with an `ack_wait` that is at least ours.

        All of a queue's consumers share that setting, so it is only ever raised.
        """
        stream = self._stream
        for _ in range(MAX_UPDATES):
            info = yield from self._jetstream.call(f"CONSUMER.INFO.{stream.consumer_path}")
            if info.error:
                yield from self._jetstream.refresh(stream)
            if info.error != NO_CONSUMER:
                info.checked(f"a consumer of {stream.queue}")
            if (config := info["config"])["deliver_subject"].text:
                raise RefusedError(f"the consumer {stream.consumer_path} is no pull consumer")
            if config["ack_wait"].number >= self._ack_wait:
                self._config, self._check_due = config, self._mux.now + CHECK_INTERVAL
                return
            if info.error == NO_CONSUMER:
                yield from self._wait_for_stream()
            yield from self._update(config.value)
            yield RECHECK_DELAY  # Another client may be setting a shorter one just now.
        raise RefusedError(f"JetStream does not keep the deadline for {stream.queue}")

    def _wait_for_stream(self) -> Coroutine[None]:
        """Wait until the server has finished creating the stream. Raises `QueueDeletedError`."""
        jetstream, requests = self._jetstream, [probe(self._stream.subject)]

        def check() -> Coroutine[list[Request]]:
            """Abandon the probe if the stream will never answer it."""
            stream = yield from jetstream.refresh(self._stream)
            return [] if stream.acknowledges_publishes else requests

        if jetstream.lists_incomplete_streams and not (yield from check()):
            failure = f"the queue {self._stream.queue} does not answer"
            yield from jetstream.retry_until_ok(requests, parse_response, failure, check)

    def _update(self, config: object) -> Coroutine[None]:
        """Create the durable consumer or set its `ack_wait`, and keep what an operator has set."""
        stream = self._stream
        if not (config and isinstance(config, dict)):
            config = {"ack_policy": "explicit", "max_ack_pending": -1, "max_waiting": MAX_WAITING}
        ours = {"durable_name": stream.durable, "ack_wait": self._ack_wait}
        info = yield from self._jetstream.call(
            f"CONSUMER.DURABLE.CREATE.{stream.consumer_path}",
            {"stream_name": stream.name, "config": config | ours},
        )
        try:
            yield from self._jetstream.refresh(stream)
        except QueueDeletedError:
            # The queue was recreated meanwhile. A work queue allows one consumer, so ours must go.
            yield from self._jetstream.call(f"CONSUMER.DELETE.{stream.consumer_path}")
            raise
        info.checked(f"a consumer of {stream.queue}")

    def pull(self, count: int, size: int) -> None:
        """Ask for up to `count` messages and `size` bytes."""
        mux = self._mux
        if self._outstanding or self._check_task or not mux.is_connected:
            return
        if mux.now >= self._check_due:
            self._check_after(0)
            return
        if not self._sid:
            self._inbox = inbox = mux.new_subject()
            self._sid = mux.subscribe_to_batches(inbox + b".*", partial(self._handle, inbox))
        self._reply = mux.new_subject(self._inbox)
        self._requested = self._outstanding = self._clamp("max_batch", count)
        request = {
            "batch": self._requested,
            "max_bytes": self._clamp("max_bytes", size),
            "expires": self._clamp("max_expires", round(PULL_EXPIRY * NANOSECONDS)),
        }
        subject = f"$JS.API.CONSUMER.MSG.NEXT.{self._stream.consumer_path}"
        mux.publish(subject.encode(), to_json(request), self._reply)
        self._expires_at = mux.now + PULL_EXPIRY + EXPIRY_GRACE
        mux.call_at(self._expires_at, self._expire)

    def stop(self) -> None:
        """Abandon the pull. Its messages still reach `on_msg` for one round trip.

        JetStream redelivers any that come later than that, after `ack_wait`.
        """
        self._mux.unsubscribe(self._sid, drains=True)
        self._mux.cancel(self._check_task)
        self._mux.cancel_call(self._expire)
        self._sid = self._inbox = self._reply = b""
        self._outstanding, self._check_task = 0, None

    def _handle(self, inbox: bytes, msgs: list[Msg]) -> None:
        has_delivered = False
        for msg in msgs:
            if msg.reply or not msg.status:
                if (is_wanted := inbox == self._inbox) and self._outstanding:
                    self._outstanding -= 1
                has_delivered |= is_wanted
                self._on_msg(msg, is_wanted)
            elif msg.subject == self._reply and self._outstanding and msg.status >= 400:
                self._handle_status(msg)
        if has_delivered:
            self._on_ready()

    def _handle_status(self, msg: Msg) -> None:
        status_line = msg.headers.partition(b"\r\n")[0].decode(errors="replace")[:200]
        if "Batch Completed" in status_line:
            # On a replicated stream this status can overtake its batch, so we count messages.
            return
        pending = parse_headers(msg.headers).get("Nats-Pending-Messages", "")[:9]
        count = int(pending) if pending.isdecimal() else self._outstanding
        if "Exceeds MaxBytes" in status_line and count < self._requested:
            self._outstanding = max(0, self._outstanding - count)
            self._on_ready()
            return
        self._outstanding = 0
        if msg.status in TIMED_OUT:
            self._on_ready()
        elif msg.status == BAD_REQUEST:
            self._on_error(RefusedError(f"JetStream refused a pull: {status_line}"))
        else:
            if "Exceeds MaxBytes" in status_line:
                queue = self._stream.queue
                self._jetstream.warn(f"a message in {queue} is past its consumer's max_bytes")
            self._check_after(RECHECK_DELAY)

    def _clamp(self, limit: str, wanted: int) -> int:
        """Cap an option of a pull at the limit that an operator may have set on the consumer."""
        return min(wanted, maximum) if (maximum := self._config[limit].number) > 0 else wanted

    def _expire(self) -> None:
        if self._outstanding and self._mux.now < self._expires_at:
            self._mux.call_at(self._expires_at, self._expire)
        elif self._outstanding:
            self._outstanding = 0
            self._check_after(0)

    def _check_after(self, delay: float) -> None:
        def check() -> Coroutine[None]:
            yield delay
            yield from self.set_up()
            self._check_task = None
            self._on_ready()

        self._check_task = self._mux.start(check(), self._on_error)
