"""`ChannelLayer`, which follows Channels' "Channel Layer Specification"."""

import itertools
import os
import re
import threading
import weakref
from collections.abc import Callable, Mapping
from datetime import timedelta
from functools import partial
from typing import Any

from channels.exceptions import ChannelFull, InvalidChannelLayerError, MessageTooLarge
from channels.layers import BaseChannelLayer

from walkinghead import blocking

from . import _layout as layout
from ._expiry import Sweeper
from ._inbox import Inbox
from ._layout import Envelope
from ._sender import Sender
from ._threads import Threads


class _Process:
    """What a layer has in one process. A forked child makes its own."""

    def __init__(self) -> None:
        self.pid, self.name = os.getpid(), layout.new_process()
        self.numbers = itertools.count()
        self.inboxes: dict[str, Inbox] = {}
        self.lock, self.threads = threading.Lock(), Threads()

    def stop(self) -> None:
        for inbox in list(self.inboxes.values()):
            inbox.stop()


class ChannelLayer(BaseChannelLayer):
    """A channel layer that keeps its messages in a broker's store. Any loop or thread may use it.

    Django makes it from the layer's `CONFIG`, whose keys docs/django.md explains under "Settings
    and limits". Only `url` is required.
    """

    extensions = ["groups", "flush"]  # noqa: RUF012 - the specification wants a list
    ChannelFull, MessageTooLarge = ChannelFull, MessageTooLarge

    # The specification allows 100 characters and a `?`, and Channels' own check does not.
    MAX_NAME_LENGTH = 101
    channel_name_regex = re.compile(r"[-\w.]+(\?[-\w.]*)?(![-\w.]*)?\Z", re.ASCII)
    group_name_regex = re.compile(r"[-\w.]+\Z", re.ASCII)

    def __init__(
        self,
        url: str = "",
        *,
        prefix: str = "asgi",
        expiry: float | timedelta = 60,
        group_expiry: float | timedelta = 86_400,
        capacity: int = 100,
        channel_capacity: Mapping[str | re.Pattern[str], int] | None = None,
        **options: Any,
    ) -> None:
        if not url:
            raise InvalidChannelLayerError(
                "the layer's CONFIG needs a 'url', such as 'file:var/broker'"
            )
        super().__init__(expiry=_seconds(expiry), capacity=capacity)
        self.group_expiry = _seconds(group_expiry)
        self.channel_capacity = self.compile_capacities(channel_capacity or {})
        try:
            client = blocking.shared_client(url, **options)
        except (TypeError, ValueError) as error:
            reason = str(error).removeprefix("shared_client() ")
            raise InvalidChannelLayerError(f"the layer's CONFIG is wrong: {reason}") from error
        self._open_store = partial(client.open_store, f"channels-{prefix}")
        is_nats = str(url).lower().startswith("nats://")
        self._sweeper = Sweeper(self._open_store) if is_nats else None
        self._begin_process()

    async def send(self, channel: str, message: dict[str, Any]) -> None:
        """Store a message for a channel. Raises `ChannelFull` or `MessageTooLarge`."""
        self.require_valid_channel_name(channel)
        envelope = Envelope.around(message, self.expiry)
        await self._call(Sender.send, channel, envelope, self.get_capacity(channel))

    async def receive(self, channel: str) -> dict[str, Any]:
        """Wait for a channel's next message. A name that ends in `!` covers all that begin so."""
        self.require_valid_channel_name(channel)
        return await self._inbox_of(channel).receive(channel, self._this_process().threads)

    async def new_channel(self, prefix: str = "specific") -> str:
        """Return the name of a new channel, which this process reads."""
        process = self._this_process()
        channel = layout.name_channel(prefix, process.name, next(process.numbers))
        self.require_valid_channel_name(channel)
        await self._inbox_of(channel).wait_watching()
        return channel

    async def group_add(self, group: str, channel: str) -> None:
        """Make any process's channel a member of a group, for `group_expiry` from now."""
        self.require_valid_group_name(group)
        self.require_valid_channel_name(channel)
        await self._call(Sender.add_member, group, channel, self.group_expiry)

    async def group_discard(self, group: str, channel: str) -> None:
        self.require_valid_group_name(group)
        self.require_valid_channel_name(channel)
        await self._call(Sender.discard_member, group, channel)

    async def group_send(self, group: str, message: dict[str, Any]) -> None:
        """Send to each member that is not full. Raises `MessageTooLarge`."""
        self.require_valid_group_name(group)
        envelope = Envelope.around(message, self.expiry)
        await self._call(Sender.send_to_group, group, envelope, self.get_capacity)

    async def flush(self) -> None:
        """Remove every message and every membership, for all processes."""
        await self._call(Sender.flush)
        for inbox in list(self._this_process().inboxes.values()):
            inbox.clear()

    async def close(self) -> None:
        """Let this layer's threads end. The process's client stays open until it exits."""
        self._this_process().stop()
        self._begin_process()

    async def _call(self, method: Callable[..., None], *arguments: object) -> None:
        def call() -> None:
            if self._sweeper:
                self._sweeper.start_if_due()
            with self._open_store() as store:
                method(Sender(store, has_ttl=not self._sweeper), *arguments)

        await self._this_process().threads.run(call)

    def _begin_process(self) -> None:
        self._process = _Process()
        weakref.finalize(self, self._process.stop)

    def _this_process(self) -> _Process:
        if self._process.pid != os.getpid():
            self._begin_process()
        return self._process

    def _inbox_of(self, channel: str) -> Inbox:
        process, route = self._this_process(), layout.route_of(channel)
        with process.lock:
            if route not in process.inboxes:
                process.inboxes = {
                    k: each for k, each in process.inboxes.items() if not each.is_idle
                }
                # The inbox's thread must not keep the layer alive.
                capacities = BaseChannelLayer(
                    capacity=self.capacity, channel_capacity=self.channel_capacity
                )
                is_own = layout.process_of(channel) == process.name
                process.inboxes[route] = Inbox(
                    self._open_store, route, capacities.get_capacity, is_own=is_own
                )
            process.inboxes[route].was_used = True
            return process.inboxes[route]


def _seconds(duration: float | timedelta) -> float:
    return duration.total_seconds() if isinstance(duration, timedelta) else duration
