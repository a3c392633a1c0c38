# Generated from ../aio/_store.py by `python -m tools.generate_apis`. Do not edit.
"""Stores, watches and locks for code that blocks."""

from contextlib import AbstractContextManager
from functools import partial

from .. import broker
from .._core.arguments import Duration
from .._core.payloads import T
from .._portal.proxy import OnGap, Proxy
from ..broker import Entry
from ._messaging import Receiver
from ._waiting import call_steps, open_block


class Watch(Receiver[broker.Watch[T], Entry[T]]):
    """A store's entries, and then its changes. It is made by `Store.watch`, and threads may share
    it.

    Receiving raises `UnreachableError` once the broker has been away for `reconnect_timeout`.
    """


class Store(Proxy[broker.Store[T]]):
    """Keys with values, on a broker's disk. It is made by `Client.open_store`, and threads may
    share it.

    Every call takes effect at one moment between its start and its return, and only once, even if
    the connection is lost meanwhile. Where that cannot be known, it raises `OutcomeUnknownError`.
    If a write times out, it may still take effect, but not after a later write of this client.
    """

    @property
    def name(self) -> str:
        return self._inner.name

    def get(self, key: str, *, timeout: float | None = None) -> Entry[T] | None:
        """Return a key's entry, or `None` if there is no such key."""
        return call_steps(self._portal, self._inner._get, key, timeout=timeout)

    def put(
        self,
        key: str,
        value: T,
        *,
        ttl: Duration | None = None,
        if_revision: int | None = None,
        timeout: float | None = None,
    ) -> int:
        """Set a key, and return its new revision once that is on disk.

        With `ttl`, the key is deleted after so long. Without, it stays, even if it had one before.
        With `if_revision`, this raises `ConflictError` unless the key has that revision, where 0
        means that it is absent. Raises `LimitError`, or `TypeError` for what cannot be carried.
        """
        packed = self._inner._pack(value)
        return call_steps(
            self._portal, self._inner._put, key, packed, ttl, if_revision, timeout=timeout
        )

    def delete(
        self, key: str, *, if_revision: int | None = None, timeout: float | None = None
    ) -> bool:
        """Remove a key, and return whether there was one. `if_revision` is as for `put`."""
        return call_steps(self._portal, self._inner._delete, key, if_revision, timeout=timeout)

    def increment(
        self, key: str, by: int = 1, *, ttl: Duration | None = None, timeout: float | None = None
    ) -> int:
        """Add to a key's value, and return the sum once that is on disk. An absent key counts as 0.

        `ttl` counts from the call that made the key. Raises `RefusedError` if the value is not an
        integer, and `LimitError` if the sum does not fit 64 bits.
        """
        return call_steps(self._portal, self._inner._increment, key, by, ttl, timeout=timeout)

    def keys(self, prefix: str = "", *, timeout: float | None = None) -> list[str]:
        """Return the keys that begin with `prefix`, sorted.

        More than a thousand may be read in several steps. A key that is added or removed meanwhile
        may then be in the list or not.
        """
        return call_steps(self._portal, self._inner._keys, prefix, timeout=timeout)

    def watch(
        self, prefix: str = "", *, on_gap: OnGap | None = None, timeout: float | None = None
    ) -> AbstractContextManager[Watch[T]]:
        """Receive the entries whose keys begin with `prefix`, and then each change to them.

        The entries are those of the moment at which the block is entered. All come once, and in
        order of revision. A deletion or an expiry comes as an entry that `is_deleted`.

        If the watch falls behind the store's history, `on_gap` is called with `None`, in the
        receiving thread. The present entries then come again. The default logs a warning.
        """
        return open_block(
            self._portal, Watch, partial(self._inner.watch, prefix, on_gap=on_gap), timeout=timeout
        )


class Lock(Proxy[broker.Lock]):
    """A lock that has been acquired. It is made by `Client.lock`."""

    @property
    def name(self) -> str:
        return self._inner.name

    @property
    def fencing_token(self) -> int:
        """It is higher than that of every earlier holder, and needs 64 bits.

        Send it with each write to what the lock protects, which should refuse a lower one.
        """
        return self._inner.fencing_token

    @property
    def is_held(self) -> bool:
        """Whether the lease is running at this moment. Once false, it stays so."""
        return not self._portal.is_forked and self._inner.is_held
