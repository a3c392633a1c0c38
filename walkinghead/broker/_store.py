"""`Store`, a set of keys and values that a broker's clients share."""

from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import Generic

import trio

from .._core.arguments import Duration, expect, expect_plain_function
from .._core.convert import MAX_NUMBER
from .._core.errors import LimitError
from .._core.limits import describe_size
from .._core.packing import pack_value, unpack_value
from .._core.payloads import Payloads, T, packed_size
from .._runtime.steps import Steps, Wait
from ._machines.client.store import Call
from ._machines.protocol import store as messages
from ._machines.protocol.store import MAX_INTEGER, MIN_INTEGER, Answer, check_text
from ._options import ms_of
from ._publisher import Publisher
from ._watch import Entry, Watch, lazy_entry


class Store(Generic[T]):
    """Keys and values on a broker's disk, made by `Client.open_store`. Tasks may share it.

    A store is linearizable: each call takes effect at one moment between its start and its return.
    A call takes effect only once, even if the connection is lost meanwhile. If the client cannot
    learn whether a write took effect, the write raises `OutcomeUnknownError`. If a write is
    cancelled, it may still take effect, but never after a later write by the same client.

    A key is any text of 1 to `Limits.name_bytes` bytes. A call that would exceed a limit raises
    `LimitError`, and changes nothing.
    """

    def __init__(self, client: Publisher, name: str, payloads: Payloads) -> None:
        self._client, self._connection = client, client._connection
        self._name, self._payloads = name, payloads
        self._submit = self._connection.driver.bind(self._connection.stores.submit, is_send=True)
        self._run = self._connection.run
        self._is_closed = False

    def __repr__(self) -> str:
        return f"<Store {self._name!r}>"

    @property
    def name(self) -> str:
        """The name of the store."""
        return self._name

    async def get(self, key: str) -> Entry[T] | None:
        """Return the `Entry` for `key`, or `None` if the store has no such key."""
        return await self._run(self._get(key))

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
        return await self._run(self._put(key, self._pack(value), ttl, if_revision))

    async def delete(self, key: str, *, if_revision: int | None = None) -> bool:
        """Remove `key`, and return whether it existed.

        `if_revision`: As for `Store.put`.
        """
        return await self._run(self._delete(key, if_revision))

    async def increment(self, key: str, by: int = 1, *, ttl: Duration | None = None) -> int:
        """Add to a key's integer value, and return the sum once the change is on disk.

        `key`: The key to change. An absent key counts as 0. If its value is not an integer, this
        raises `RefusedError`.

        `by`: The integer to add, which may be negative. If the sum does not fit in 64 bits, this
        raises `LimitError`.

        `ttl`: A time to live, as for `Store.put`. It applies only if this call creates the key,
        which is what a rate limit needs.
        """
        return await self._run(self._increment(key, by, ttl))

    async def keys(self, prefix: str = "") -> list[str]:
        """Return a sorted list of the keys that begin with `prefix`.

        More than a thousand keys may be read in several steps. A key that is added or removed
        meanwhile may then be in the list or not.
        """
        return await self._run(self._keys(prefix))

    @asynccontextmanager
    async def watch(
        self, prefix: str = "", *, on_gap: Callable[[int | None], object] | None = None
    ) -> AsyncIterator[Watch[T]]:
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
        self._check_prefix(prefix)
        if on_gap is not None:
            expect_plain_function("on_gap", on_gap)
        await self._connection.checkpoint()
        self._check_open()
        watch = Watch[T](self._client, self._name, prefix, self._payloads, on_gap)
        try:
            await watch._wait_begun()
            yield watch
        finally:
            watch._close()

    def _pack(self, value: T) -> bytes:
        try:
            packed = self._payloads.pack(value)
        except (LimitError, TypeError) as error:
            raise type(error)(str(error).replace("the payload", "the value", 1)) from None
        if len(packed) > packed_size(limit := self._connection.machine.welcome.message_bytes):
            raise LimitError(f"the value is past the broker's size limit of {describe_size(limit)}")
        return packed

    def _get(self, key: str) -> Steps[Entry[T] | None]:
        self._check_key(key)
        answer = yield from self._call(Call(messages.GetKey, (self._name, key)))
        if not answer.revision:
            return None
        return lazy_entry(key, answer.value, answer.revision, self._payloads.unpack)

    def _put(
        self, key: str, packed: bytes, ttl: Duration | None, if_revision: int | None
    ) -> Steps[int]:
        self._check_key(key)
        _check_revision(if_revision)
        fields = self._name, key, packed, self._ttl_ms(ttl), if_revision
        return (yield from self._call(Call(messages.PutKey, fields, len(packed)))).revision

    def _delete(self, key: str, if_revision: int | None) -> Steps[bool]:
        self._check_key(key)
        _check_revision(if_revision)
        call = Call(messages.DeleteKey, (self._name, key, if_revision))
        return bool((yield from self._call(call)).revision)

    def _increment(self, key: str, by: int, ttl: Duration | None) -> Steps[int]:
        self._check_key(key)
        expect("by", by, int)
        if not MIN_INTEGER <= by <= MAX_INTEGER:
            raise LimitError("by is past the limit of 64 bits")
        call = Call(
            messages.IncrementKey, (self._name, key, pack_value(int(by)), self._ttl_ms(ttl))
        )
        total: int = unpack_value((yield from self._call(call)).value)
        return total

    def _keys(self, prefix: str) -> Steps[list[str]]:
        self._check_prefix(prefix)
        keys, after = list[str](), ""
        while True:
            answer = yield from self._call(Call(messages.ListKeys, (self._name, prefix, after)))
            keys += answer.keys
            if not (after := answer.more_after):
                return keys

    def _check_key(self, key: str) -> None:
        check_text("the key", key, self._connection.limits)

    def _check_prefix(self, prefix: str) -> None:
        if prefix != "":
            check_text("the prefix", prefix, self._connection.limits)

    def _ttl_ms(self, ttl: Duration | None) -> int:
        if ttl is None:
            return 0
        ttl_ms = ms_of("ttl", ttl, may_be_zero=False)
        self._connection.machine.check_features(["ttl"])
        return ttl_ms

    def _check_open(self) -> None:
        if self._is_closed:
            raise trio.ClosedResourceError("the store is closed")
        self._client._check_open()
        self._connection.machine.check_features(["open_store"])

    def _call(self, call: Call) -> Steps[Answer]:
        self._check_open()
        connection = self._connection
        self._submit(call, connection.driver.now())
        try:
            yield Wait(connection.driver, lambda: call.answer or call.error, call)
        except BaseException:
            connection.apply(connection.stores.abandon, call)
            raise
        if call.answer:
            return call.answer
        if not call.may_have_happened and self._client._is_closed:
            self._client._check_open()
        assert call.error
        raise call.error.with_traceback(None)


def _check_revision(revision: int | None) -> None:
    if revision is None:
        return
    expect("if_revision", revision, int | None)
    if not 0 <= revision <= MAX_NUMBER:
        raise ValueError("if_revision must be a revision, or 0")
