"""Expiry on NATS, where the layer cannot use the store's `ttl=`.

Old servers have no `ttl=`. On newer ones, a put with `ttl=` erases its key's history if the key
was deleted, or if concurrent senders' expiries are slightly out of order. Every watch that is a
write behind then has a gap, and loses group messages.

So keys are deleted by the time of expiry in their values. Each deletion is conditional on the
revision that was read, so a renewed key is never deleted.
"""

import logging
import random
import threading
import time
from contextlib import suppress
from typing import Any

from walkinghead import ConflictError, WalkingheadError, blocking

from ._inbox import OpenStore
from ._layout import MEMBERSHIPS, MESSAGES, SWEPT_KEY, Envelope

STORE_SWEEP_INTERVAL = 300.0

logger = logging.getLogger("walkinghead.channels")


def is_member(store: blocking.Store[Any], key: str) -> bool:
    """Return whether a membership is in force, and delete it if it has expired."""
    # If our deletion loses a race, the next read shows whether the key was renewed or deleted.
    while (entry := store.get(key)) and entry.value <= time.time():
        _delete_if_expired(store, key, entry.revision, entry.value)
    return entry is not None


class Sweeper:
    """Frees the space of what has expired or has been read. Any thread may use it.

    A sweep is recorded only once it is complete. So a process that ends during one delays nobody,
    and a store that is too full for a write is still swept. Two sweeps at once do no harm.
    """

    def __init__(self, open_store: OpenStore) -> None:
        self._open_store = open_store
        self._check_at = _next_check()
        self._thread = threading.Thread()

    def start_if_due(self) -> None:
        if time.monotonic() >= self._check_at and not self._thread.is_alive():
            self._check_at = _next_check()
            thread = threading.Thread(target=self._run, name="walkinghead sweep", daemon=True)
            thread.start()
            self._thread = thread

    def _run(self) -> None:
        try:
            with suppress(blocking.ClosedResourceError), self._open_store() as store:
                last = store.get(SWEPT_KEY)
                if not last or abs(time.time() - last.value) >= STORE_SWEEP_INTERVAL:
                    _sweep(store)
                    store.put(SWEPT_KEY, time.time())
        except WalkingheadError as error:
            logger.warning("the channel layer could not delete its expired messages: %s", error)


def _next_check() -> float:
    """The delay is random, so that processes that start together seldom sweep together."""
    return time.monotonic() + random.uniform(0.1, 0.5) * STORE_SWEEP_INTERVAL


def _sweep(store: blocking.Store[Any]) -> None:
    # The listing purges the history of deleted keys, which makes room for our deletions.
    for entry in filter(None, map(store.get, store.keys())):
        if entry.key.startswith(MEMBERSHIPS):
            _delete_if_expired(store, entry.key, entry.revision, entry.value)
        # A flush's request has no value, and the flush removes it.
        elif entry.key.startswith(MESSAGES) and entry.value is not None:
            expires_at = Envelope.unpack(entry.value).expires_at
            _delete_if_expired(store, entry.key, entry.revision, expires_at)


def _delete_if_expired(
    store: blocking.Store[Any], key: str, revision: int, expires_at: float
) -> None:
    if expires_at <= time.time():
        with suppress(ConflictError):
            store.delete(key, if_revision=revision)
