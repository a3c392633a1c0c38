"""The calls of a channel layer that only use the store. They block, so they run on threads."""

import random
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from channels.exceptions import ChannelFull

from walkinghead import ConflictError, blocking

from . import _layout as layout
from ._expiry import is_member
from ._layout import FLUSH_SLOT, GROUP_SLOT, MAX_CHANNELS, MEMBERSHIPS, Envelope

FLUSH_TIMEOUT, FLUSH_POLL_INTERVAL = 1.0, 0.005
"""A process that has not confirmed a flush in this time is taken to have ended."""


class Sender:
    """Every value holds its time of expiry. With `has_ttl`, its key has a time to live too."""

    def __init__(self, store: blocking.Store[Any], *, has_ttl: bool) -> None:
        self._store, self._has_ttl = store, has_ttl

    def send(self, channel: str, envelope: Envelope, capacity: int) -> None:
        """Put a message in a free slot. Raises `ChannelFull` if there is none."""
        slots, value = layout.slots_of(channel), envelope.pack_for([channel])

        def fill(key: str, revision: int = 0) -> bool:
            with suppress(ConflictError):
                return bool(self._put(key, value, envelope.expires_at, revision))
            return False

        # A guess or two spare most sends the listing.
        if capacity > 0 and any(fill(f"{slots}{n}") for n in (0, random.randrange(capacity))):
            return
        taken = set(self._store.keys(slots))
        if any(fill(key) for n in range(capacity) if (key := f"{slots}{n}") not in taken):
            return
        for key in () if self._has_ttl else taken:
            if (entry := self._store.get(key)) and not Envelope.unpack(entry.value).has_expired:
                continue
            # A sweep or a reader may have emptied the slot since we listed it, or read it.
            if (entry and fill(key, entry.revision)) or fill(key):
                return
        raise ChannelFull(channel)

    def add_member(self, group: str, channel: str, expiry: float) -> None:
        self._put(layout.member_key(group, channel), expires_at := time.time() + expiry, expires_at)

    def discard_member(self, group: str, channel: str) -> None:
        self._store.delete(layout.member_key(group, channel))

    def send_to_group(
        self, group: str, envelope: Envelope, capacity_of: Callable[[str], int]
    ) -> None:
        """All the channels that one process has made get one write between them."""
        by_route = defaultdict[str, list[str]](list)
        for key in filter(self._is_member, self._store.keys(layout.member_key(group))):
            if layout.process_of(channel := layout.member_of(key)):
                by_route[layout.route_of(channel)].append(channel)
            else:
                with suppress(ChannelFull):
                    self.send(channel, envelope, capacity_of(channel))
        for route, channels in by_route.items():
            for start in range(0, len(channels), MAX_CHANNELS):
                value = envelope.pack_for(channels[start : start + MAX_CHANNELS])
                self._put(route + GROUP_SLOT, value, envelope.expires_at)

    def flush(self) -> None:
        keys, store = self._store.keys(), self._store
        for key in keys:
            store.delete(key)
        # Group messages wait in their processes, so those are asked to drop them.
        routes = {key.removesuffix(GROUP_SLOT) for key in keys if layout.is_group_slot(key)}
        # A slot expires with its latest message, which an earlier message can outlast.
        members = (layout.member_of(key) for key in keys if key.startswith(MEMBERSHIPS))
        routes |= {layout.route_of(each) for each in members if layout.process_of(each)}
        for route in routes:
            store.put(route + FLUSH_SLOT, None)
        deadline = time.monotonic() + FLUSH_TIMEOUT
        for route in routes:
            while store.get(route + FLUSH_SLOT) and time.monotonic() < deadline:
                time.sleep(FLUSH_POLL_INTERVAL)
            store.delete(route + FLUSH_SLOT)

    def _is_member(self, key: str) -> bool:
        return self._has_ttl or is_member(self._store, key)

    def _put(
        self, key: str, value: object, expires_at: float, if_revision: int | None = None
    ) -> int:
        ttl = max(expires_at - time.time(), 0.001) if self._has_ttl else None
        return self._store.put(key, value, ttl=ttl, if_revision=if_revision)
