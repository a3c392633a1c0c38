"""`Entry`, and `Watch`, which receives a store's entries as they change."""

from collections.abc import Callable
from typing import Any, Generic, cast

import trio

from .._core.errors import PayloadError
from .._core.gaps import Gap
from .._core.payloads import UNREAD, Payloads, T
from .._runtime.logs import gap_handler
from .._runtime.receive_channel import ReceiveChannel
from ._connection import logger
from ._machines.client.watch import WatchMachine
from ._publisher import Publisher


class Entry(Generic[T]):
    """One key of a store, with its value at one revision.

    An entry always counts as true, so test `entry.value` to read a flag.

    `key`: The key's text.

    `revision`: The revision of the change that made this entry. Every change to a store gets a
    higher revision than the one before.

    `is_deleted`: Whether the entry reports a deletion or an expiry. Only a `Watch` yields such
    entries.
    """

    __slots__ = ("_packed", "_unpack", "_value", "is_deleted", "key", "revision")
    __match_args__ = ("key", "value", "revision")
    _packed: bytes
    _unpack: Callable[[bytes], T]

    def __init__(self, key: str, value: T, revision: int, is_deleted: bool = False) -> None:
        self.key, self._value, self.revision, self.is_deleted = key, value, revision, is_deleted

    @property
    def value(self) -> T:
        """The key's value, or `None` if `is_deleted` is true.

        Reading it raises `PayloadError` if it does not fit the store's `payload_type`.
        """
        if self._value is UNREAD:
            self._value = self._unpack(self._packed)
        return self._value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Entry) and self._fields() == other._fields()

    def __hash__(self) -> int:
        return hash((self.key, self.revision))

    def __reduce__(self) -> tuple[object, ...]:
        return Entry, self._fields()

    def __repr__(self) -> str:
        try:
            value = repr(self.value)
        except PayloadError:
            value = "<unreadable>"
        deleted = ", is_deleted=True" * self.is_deleted
        return f"Entry(key={self.key!r}, value={value}, revision={self.revision}{deleted})"

    def _fields(self) -> tuple[str, T, int, bool]:
        return self.key, self.value, self.revision, self.is_deleted


def lazy_entry(key: str, packed: bytes, revision: int, unpack: Callable[[bytes], T]) -> Entry[T]:
    """An empty value stands for a deletion."""
    entry = Entry(key, cast(T, UNREAD if packed else None), revision, not packed)
    entry._packed, entry._unpack = packed, unpack
    return entry


class Watch(ReceiveChannel[Entry[T]]):
    """A stream of a store's entries and changes, made by `Store.watch`. Tasks may share it.

    Receiving raises `UnreachableError` once the broker has been away for `reconnect_timeout`.
    """

    def __init__(
        self,
        client: Publisher,
        store: str,
        prefix: str,
        payloads: Payloads,
        on_gap: Callable[[int | None], object] | None,
    ) -> None:
        self._client, self._connection = client, client._connection
        super().__init__(self._connection.driver)
        self._machine = WatchMachine(self._connection.machine, store, prefix)
        self._take = self._connection.driver.bind(WatchMachine.take)
        self._unpack = payloads.unpack
        self._on_gap = gap_handler(on_gap, logger, lambda: f"a watch of the store {store}")
        self._is_closed = False

    def __repr__(self) -> str:
        return f"<Watch of {self._machine.prefix!r} in {self._machine.store!r}>"

    async def aclose(self) -> None:
        """Close this object now, in the same way as a normal exit from its block.

        Use it to leave early, or from another task. Tasks that are waiting to receive get
        `trio.ClosedResourceError`.
        """
        self._check_caller()
        self._close()
        await trio.lowlevel.checkpoint()

    async def _wait_begun(self) -> None:
        connection, machine = self._connection, self._machine
        connection.apply(connection.machine.add, machine, trio.current_time())
        await connection.wait_until(lambda: machine.has_begun or machine.error, machine)
        self._check_open()

    def _take_next(self) -> Entry[T] | Gap | None:
        if not self._machine.buffer:
            self._check_open()
            return None
        item = self._take(self._machine)
        return item if isinstance(item, Gap) else lazy_entry(*item, self._unpack)

    def _take_for_batch(self) -> Any:
        buffer = self._machine.buffer
        return self._take_next() if buffer and not isinstance(buffer[0], Gap) else None

    async def _wait_for_next(self) -> None:
        machine = self._machine
        await self._connection.wait_until(
            lambda: machine.buffer or machine.error or self._is_closed, machine
        )

    def _check_open(self) -> None:
        if self._is_closed or self._client._is_closed:
            raise trio.ClosedResourceError("the watch is closed")
        if self._machine.error:
            raise self._machine.error.with_traceback(None)

    def _close(self) -> None:
        self._is_closed = True
        self._connection.apply(self._machine.close)
