"""The receiving end of one route."""

import asyncio
import enum
import logging
import threading
import time
from bisect import insort
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import AbstractContextManager, suppress
from functools import partial
from typing import Any, TypeAlias

import attrs

from walkinghead import ConflictError, blocking
from walkinghead.broker import Entry

from ._layout import FLUSH_SLOT, GROUP_SLOT, Envelope, shared_part
from ._threads import Threads

OpenStore: TypeAlias = Callable[[], AbstractContextManager[blocking.Store[Any]]]
SWEEP_INTERVAL = 5.0

logger = logging.getLogger("walkinghead.channels")


class _State(enum.Enum):
    IN_SLOT = enum.auto()
    """Another process may take it yet."""
    CLAIMING = enum.auto()
    OURS = enum.auto()


@attrs.define(eq=False)
class _Waiting:
    """A message for one channel. One from a group has no key."""

    channel: str
    envelope: Envelope
    state: _State
    revision: int
    key: str = ""


class Inbox:
    """Keeps a copy of a route's messages, in order, for readers on any event loop.

    A thread fills it from a watch. A message in a slot stays in the store until a reader asks for
    it, so its sender sees the true capacity. The reader then deletes it on condition of its
    revision, and gets it only if that call did the deleting. So it is delivered at most once.
    """

    def __init__(
        self, open_store: OpenStore, route: str, capacity_of: Callable[[str], int], *, is_own: bool
    ) -> None:
        """A process's own route is watched while nobody reads, as group messages have no slots."""
        self._open_store, self._route, self._capacity_of = open_store, route, capacity_of
        self._is_own = self._stays = is_own
        self._lock = threading.Lock()
        self._waiting: dict[str, list[_Waiting]] = {}
        self._wakers: dict[str, set[Callable[[], object]]] = {}
        """With `_waiting`, by the `shared_part` of the channel."""
        self._in_slots: dict[str, _Waiting] = {}
        self._watching: Future[None] | None = None
        """It is done once the watch is open, and is `None` while there is no thread."""
        self._error: Exception | None = None
        self._last_group_id = b""
        self._skips_through = 0
        """On another process's route, the revision of a group message that it may have had."""
        self._dropped = 0
        self.was_used = True
        """Whether anybody has asked for it since the last sweep."""

    @property
    def is_idle(self) -> bool:
        return not (self._watching or self._waiting or self._wakers or self.was_used)

    def stop(self) -> None:
        """Let the thread end, once nobody reads."""
        self._stays = False

    def clear(self) -> None:
        with self._lock:
            self._keep_only(lambda each: each.state is not _State.OURS)

    # For readers.

    async def wait_watching(self) -> None:
        with self._lock:
            self.was_used = True
            if (watching := self._watching) is None:
                self._watching, self._error = (watching := Future[None]()), None
                watching.set_running_or_notify_cancel()  # So no reader's cancellation reaches it.
                name = "walkinghead channel layer"
                threading.Thread(target=self._run, args=[watching], name=name, daemon=True).start()
        if not watching.done():
            await asyncio.wrap_future(watching)

    async def receive(self, channel: str, threads: Threads) -> dict[str, Any]:
        """If this is cancelled, the message stays for the next call."""
        loop, changed, shared = asyncio.get_running_loop(), asyncio.Event(), shared_part(channel)

        def wake() -> None:
            with suppress(RuntimeError):  # The loop was closed without cancelling its tasks.
                loop.call_soon_threadsafe(changed.set)

        with self._lock:
            self._wakers.setdefault(shared, set()).add(wake)
        try:
            await self.wait_watching()
            while True:
                changed.clear()
                with self._lock:
                    first = self._first_for(channel, shared)
                    if first and first.state is _State.OURS:
                        self._remove(first)
                        return first.envelope.message()
                    if self._error:
                        raise self._error
                if first and first.state is _State.IN_SLOT:
                    await threads.run(partial(self._claim, first))
                else:
                    await changed.wait()
        finally:
            with self._lock:
                self._wakers[shared].remove(wake)
                if not self._wakers[shared]:
                    del self._wakers[shared]

    def _first_for(self, channel: str, shared: str) -> _Waiting | None:
        """A name that ends at its `!` stands for every channel that begins so."""
        own = (each for each in self._waiting.get(shared, ()) if channel in (shared, each.channel))
        return next((each for each in own if not each.envelope.has_expired), None)

    def _claim(self, message: _Waiting) -> None:
        with self._lock:
            if self._in_slots.get(message.key) is not message:
                return
            del self._in_slots[message.key]
            message.state = _State.CLAIMING
        is_ours: bool | None = None
        try:
            with self._open_store() as store:
                is_ours = store.delete(message.key, if_revision=message.revision)
        except ConflictError:
            is_ours = False
        finally:
            with self._lock:
                if is_ours:
                    message.state = _State.OURS
                elif is_ours is None and message.key not in self._in_slots:
                    # The call failed, so the store may still have it. The next claim will tell.
                    message.state, self._in_slots[message.key] = _State.IN_SLOT, message
                else:
                    self._remove(message)
                self._wake(shared_part(message.channel))

    # The watch's thread.

    def _run(self, watching: Future[None]) -> None:
        try:
            with (
                self._open_store() as store,
                store.watch(self._route, on_gap=self._on_gap) as watch,
            ):
                if not self._is_own and (latest := store.get(self._route + GROUP_SLOT)):
                    self._skips_through = latest.revision
                watching.set_result(None)
                while self._sweep():
                    end = time.monotonic() + SWEEP_INTERVAL
                    with suppress(TimeoutError):
                        while (left := end - time.monotonic()) > 0:
                            self._handle(store, watch.receive(timeout=left))
        except Exception as error:
            if not watching.done():
                watching.set_exception(error)
            with self._lock:
                if self._watching is watching:
                    self._forget_slots()
                    self._watching = None
                    # The client closes as the process exits, which is no news for a reader.
                    self._error = None if isinstance(error, blocking.ClosedResourceError) else error
                    for shared in self._wakers:
                        self._wake(shared)

    def _handle(self, store: blocking.Store[Any], entry: Entry[Any]) -> None:
        slot = entry.key.removeprefix(self._route)
        if slot == FLUSH_SLOT:
            if not entry.is_deleted:
                self.clear()
                store.delete(entry.key)
            return
        envelope = None if entry.is_deleted else Envelope.unpack(entry.value)
        with self._lock:
            if slot == GROUP_SLOT:
                if envelope and entry.revision > self._skips_through:
                    self._handle_group_message(envelope, entry.revision)
                return
            if replaced := self._in_slots.get(entry.key):
                self._remove(replaced)
            if envelope:
                message = _Waiting(
                    envelope.channels[0], envelope, _State.IN_SLOT, entry.revision, entry.key
                )
                self._in_slots[entry.key] = message
                self._add(message)

    def _handle_group_message(self, envelope: Envelope, revision: int) -> None:
        if envelope.id != self._last_group_id:  # The latest comes again after a gap.
            self._last_group_id = envelope.id
            for channel in envelope.channels:
                others = self._waiting.get(shared_part(channel), [])
                capacity = self._capacity_of(channel)
                if len(others) >= capacity and others[0].envelope.has_expired:
                    self._remove(others[0])
                if len(others) < capacity:
                    self._add(_Waiting(channel, envelope, _State.OURS, revision))
                else:
                    self._dropped += 1

    def _on_gap(self, missed: int | None) -> None:
        logger.warning("the channel layer fell behind, and may have missed group messages")
        with self._lock:
            self._forget_slots()

    def _sweep(self) -> bool:
        """Drop what has expired. Returns whether the watch is still needed."""
        with self._lock:
            self._keep_only(lambda each: not each.envelope.has_expired)
            dropped, self._dropped = self._dropped, 0
            is_needed, self.was_used = bool(self._stays or self._wakers or self.was_used), False
            if not is_needed:
                self._forget_slots()
                self._watching = None
        if dropped:
            logger.info("%d group messages were dropped, because their channels were full", dropped)
        return is_needed

    # These need the lock.

    def _add(self, message: _Waiting) -> None:
        others = self._waiting.setdefault(shared := shared_part(message.channel), [])
        insort(
            others, message, key=lambda each: each.revision
        )  # After a gap, older ones come again.
        self._wake(shared)

    def _remove(self, message: _Waiting) -> None:
        if self._in_slots.get(message.key) is message:
            del self._in_slots[message.key]
        if message in (others := self._waiting.get(shared := shared_part(message.channel), [])):
            others.remove(message)
            if not others:
                del self._waiting[shared]

    def _keep_only(self, condition: Callable[[_Waiting], bool]) -> None:
        for message in [each for own in self._waiting.values() for each in own]:
            if not condition(message):
                self._remove(message)

    def _forget_slots(self) -> None:
        """The next watch begins with whatever is in them then."""
        self._keep_only(lambda each: each.state is not _State.IN_SLOT)

    def _wake(self, shared: str) -> None:
        for wake in self._wakers.get(shared, ()):
            wake()
