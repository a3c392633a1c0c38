"""Stores, watches and locks under asyncio."""

from contextlib import AbstractAsyncContextManager
from functools import partial

from .. import broker
from .._core.arguments import Duration
from .._core.payloads import T
from .._portal.proxy import OnGap, Proxy
from ..broker import Entry
from ._messaging import Receiver
from ._waiting import call_steps, open_block


class Watch(Receiver[broker.Watch[T], Entry[T]]):
    """A stream of a store's entries and changes, made by `Store.watch`. Tasks may share it.

    Receiving raises `UnreachableError` once the broker has been away for `reconnect_timeout`.
    """


class Store(Proxy[broker.Store[T]]):
    """Keys and values on a broker's disk, made by `Client.open_store`. Tasks may share it.

    A store is linearizable: each call takes effect at one moment between its start and its return.
    A call takes effect only once, even if the connection is lost meanwhile. If the client cannot
    learn whether a write took effect, the write raises `OutcomeUnknownError`. If a write is
    cancelled, it may still take effect, but never after a later write by the same client.

    A key is any text of 1 to `Limits.name_bytes` bytes. A call that would exceed a limit raises
    `LimitError`, and changes nothing.
    """

    @property
    def name(self) -> str:
        """The name of the store."""
        return self._inner.name

    async def get(self, key: str) -> Entry[T] | None:
        """Return the `Entry` for `key`, or `None` if the store has no such key."""
        return await call_steps(self._portal, self._inner._get, key)

    async def put(
        self, key: str, value: T, *, ttl: Duration | None = None, if_revision: int | None = None
    ) -> int:
        """Set a key's value, and return the key's new revision once the change is on disk.

        `key`: The key to set.

        `value`: Any value that a payload may be, of up to `Limits.message_bytes`. A value that
        cannot be encoded raises `TypeError`.

        `ttl`: How long until the broker deletes the key, in seconds or as a `timedelta`. With
        `None` the key is permanent, even if it had a time to live before. On NATS this needs
        servers of 2.11 or later.

        `if_revision`: The revision that the key must have now, or 0 if the key must be absent.
        Otherwise this raises `ConflictError`. With `None` the write is unconditional.
        """
        packed = self._inner._pack(value)
        return await call_steps(self._portal, self._inner._put, key, packed, ttl, if_revision)

    async def delete(self, key: str, *, if_revision: int | None = None) -> bool:
        """Remove `key`, and return whether it existed.

        `if_revision`: As for `Store.put`.
        """
        return await call_steps(self._portal, self._inner._delete, key, if_revision)

    async def increment(self, key: str, by: int = 1, *, ttl: Duration | None = None) -> int:
        """Add to a key's integer value, and return the sum once the change is on disk.

        `key`: The key to change. An absent key counts as 0. If its value is not an integer, this
        raises `RefusedError`.

        `by`: The integer to add, which may be negative. If the sum does not fit in 64 bits, this
        raises `LimitError`.

        `ttl`: A time to live, as for `Store.put`. It applies only if this call creates the key,
        which is what a rate limit needs.
        """
        return await call_steps(self._portal, self._inner._increment, key, by, ttl)

    async def keys(self, prefix: str = "") -> list[str]:
        """Return a sorted list of the keys that begin with `prefix`.

        More than a thousand keys may be read in several steps. A key that is added or removed
        meanwhile may then be in the list or not.
        """
        return await call_steps(self._portal, self._inner._keys, prefix)

    def watch(
        self, prefix: str = "", *, on_gap: OnGap | None = None
    ) -> AbstractAsyncContextManager[Watch[T]]:
        """Receive the store's current entries, and then every change, until the block ends.

        The current entries are those at the moment that the block is entered. Entries arrive once,
        in order of revision. A deletion or an expiry arrives as an entry whose `is_deleted` is
        true. A watch never slows writers.

        `prefix`: Only keys that begin with this text are watched.

        `on_gap`: A plain function that is called with `None`, in the receiving task, if the watch
        falls further behind than `BrokerSettings.store_history`. The current entries then arrive
        again. Clear your copy of the store in this function, because keys may have been deleted
        meanwhile. Without it, a gap logs a warning.
        """
        return open_block(self._portal, Watch, partial(self._inner.watch, prefix, on_gap=on_gap))


class Lock(Proxy[broker.Lock]):
    """A lock that has been acquired, made by `Client.lock`."""

    @property
    def name(self) -> str:
        """The name of the lock."""
        return self._inner.name

    @property
    def fencing_token(self) -> int:
        """An integer of up to 64 bits that is higher than the token of every earlier holder.

        Send it with each write to the resource that the lock protects. That resource should refuse
        a token lower than one it has already seen.
        """
        return self._inner.fencing_token

    @property
    def is_held(self) -> bool:
        """Whether the lease is still valid. Once this is false, it stays false."""
        return not self._portal.is_forked and self._inner.is_held
