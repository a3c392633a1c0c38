"""Expiry on NATS, where the layer cannot use the store's `ttl=`.

Old servers have no `ttl=`. On newer ones, a put with `ttl=` erases its key's history if the key
was deleted, or if concurrent senders' expiries are slightly out of order. Every watch that is a
write behind then has a gap, and loses group messages.
"""

import logging
import threading
import time
from contextlib import suppress
from typing import Any

from walkinghead import ConflictError, WalkingheadError, blocking

from ._inbox import OpenStore
from ._layout import MEMBERSHIPS, MESSAGES, SWEPT_KEY, Envelope

STORE_SWEEP_INTERVAL = 3600.0
MAX_CACHED_MEMBERSHIPS = 100_000

logger = logging.getLogger("walkinghead.channels")


class ManualExpiry:
    """Deletes keys by the time of expiry in their values. Any thread may use it.

    Each deletion is conditional on the revision that was read, so a renewed key is never deleted.
    """

    def __init__(self, open_store: OpenStore) -> None:
        self._open_store = open_store
        self._member_until: dict[str, float] = {}
        """Spares a group's sender one read for each member."""
        self._sweep_at = time.monotonic() + STORE_SWEEP_INTERVAL
        """A short-lived process never takes a turn to sweep, which it could not finish."""

    def is_member(self, store: blocking.Store[Any], key: str) -> bool:
        """Return whether a membership that was just listed is still in force."""
        if self._member_until.get(key, 0) > time.time():
            return True
        if len(self._member_until) >= MAX_CACHED_MEMBERSHIPS:
            self._member_until.clear()
        # If our deletion loses a race, the next read shows whether the key was renewed or deleted.
        while (entry := store.get(key)) and entry.value <= time.time():
            _delete_if_expired(store, key, entry.revision, entry.value)
        if entry:
            self._member_until[key] = entry.value
        return entry is not None

    def sweep_if_due(self) -> None:
        """Start to delete, in the background, what ended processes have left behind."""
        if (now := time.monotonic()) >= self._sweep_at:
            self._sweep_at = now + STORE_SWEEP_INTERVAL
            threading.Thread(target=self._sweep, name="walkinghead sweep", daemon=True).start()

    def _sweep(self) -> None:
        try:
            with suppress(blocking.ClosedResourceError), self._open_store() as store:
                if not _take_turn(store):
                    return
                for entry in filter(None, map(store.get, store.keys(MEMBERSHIPS))):
                    _delete_if_expired(store, entry.key, entry.revision, entry.value)
                for entry in filter(None, map(store.get, store.keys(MESSAGES))):
                    if entry.value is not None:  # A flush removes its own request.
                        expires_at = Envelope.unpack(entry.value).expires_at
                        _delete_if_expired(store, entry.key, entry.revision, expires_at)
        except WalkingheadError as error:
            logger.warning("the channel layer could not delete its expired messages: %s", error)


def _take_turn(store: blocking.Store[Any]) -> bool:
    """Let only one process sweep in each interval."""
    last, now = store.get(SWEPT_KEY), time.time()
    if not last or abs(now - last.value) >= STORE_SWEEP_INTERVAL:
        with suppress(ConflictError):
            return bool(store.put(SWEPT_KEY, now, if_revision=last.revision if last else 0))
    return False


def _delete_if_expired(
    store: blocking.Store[Any], key: str, revision: int, expires_at: float
) -> None:
    if expires_at <= time.time():
        with suppress(ConflictError):
            store.delete(key, if_revision=revision)
