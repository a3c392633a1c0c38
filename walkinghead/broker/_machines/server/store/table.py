"""All of a broker's stores, and the calls that clients make on them."""

import math
from functools import partial

from ....._core.convert import MAX_NUMBER, unpack_record
from ....._core.errors import (
    ConflictError,
    LimitError,
    ProtocolError,
    RefusedError,
    StorageError,
)
from ....._core.limits import describe_size
from ....._core.outbox import Link
from ....._core.payloads import packed_size
from ....._core.records import SYNCED, Put, Recovered
from ....._core.timers import TimerHeap
from ...protocol import store as messages
from ...protocol.options import MAX_MS
from ...protocol.queues import Detached
from ...protocol.store import Answer, DeleteKey, GetKey, IncrementKey, ListKeys, PutKey, Write
from ..config import BrokerContext
from ..queues.disk import DiskMonitor
from ..queues.group_commit import GroupCommit
from .sessions import StoreSessions
from .store import SPACE, Store, StoreContext, StoreRecord
from .values import Values, size_of
from .watches import Watches

IDENTITY_SPACE = f"{SYNCED}store_identity"
"""It has one random key, which a backup leaves out. A watch never goes on in a restored copy."""
FLOOR_SPACE = f"{SYNCED}store_floor"
"""It has one number, at which a new store's revisions begin. So they rise if one is made again."""
MAX_EXPIRED_AT_ONCE = 1000
CANNOT_SYNC = "the broker's disk is so full that it cannot record a change: free 1 MiB on it"


class StoreTable:
    """Applies each call at the moment that it arrives, which makes the stores linearizable.

    Invariant: an answer leaves only when every change that it shows is on disk. So a crash undoes
    only what nobody has seen.

    A store is made by its first write or watch. One that is empty and unwatched makes way for a new
    one at `max_stores`.
    """

    def __init__(
        self,
        broker: BrokerContext,
        commits: GroupCommit,
        disk: DiskMonitor,
        recovered: Recovered,
        now: float,
    ) -> None:
        """Raises `StorageError` if a record is impossible."""
        self._broker, self._commits, self._disk = broker, commits, disk
        self._max_value = packed_size(broker.limits.message_bytes)
        self.values = Values(commits, broker.budgets)
        self.sessions = StoreSessions(broker, commits, recovered, now)
        self._identity = min(recovered.get(IDENTITY_SPACE, ()), default=0) % MAX_NUMBER
        self.watches = Watches(broker, commits, self.values, lambda: self._identity)
        self._floor = int.from_bytes(recovered.get(FLOOR_SPACE, {}).get(0, b"")[:7])
        self._context = StoreContext(
            broker.settings, commits, disk, self.values, self.watches.handle_change
        )
        self.by_name: dict[str, Store] = {}
        self._expiring = TimerHeap[Store]()
        """Its times are the wall clock's, and `_expiry_deadline` is the first as a monotonic one.
        """
        for key, packed in recovered.get(SPACE, {}).items():
            record = unpack_record(packed, StoreRecord)
            if not (0 < key < MAX_NUMBER and record.is_possible()) or record.name in self.by_name:
                raise StorageError("a store's record is impossible")
            store = self.by_name[record.name] = Store(key, record, self._context, recovered)
            self._expiring.set(store, store.next_expiry)
        self._set_expiry_deadline(now)

    @property
    def deadline(self) -> float:
        can_expire = self._expiry_deadline != math.inf and self._commits.is_ready
        expiry = self._expiry_deadline if can_expire and self._disk.can_sync else math.inf
        return min(expiry, self.sessions.expiry.deadline)

    def handle_deadline(self, now: float) -> None:
        for session in self.sessions.expiry.take_due(now):
            self.sessions.end(session)
        if now >= self._expiry_deadline and self._disk.can_sync:
            wall_clock, left = self._broker.clock.now_ms(), MAX_EXPIRED_AT_ONCE
            for store in self._expiring.take_due(wall_clock):
                left -= store.expire(wall_clock, left)
                self._expiring.set(store, store.next_expiry)
            self._set_expiry_deadline(now)

    def _set_expiry_deadline(self, now: float) -> None:
        self._expiry_deadline = self._broker.monotonic_deadline(self._expiring.deadline, now)

    def handle_space(self) -> None:
        for store in self.by_name.values() if self._disk.is_low else ():
            store.trim_if_long()

    def handle_lost(self, peer: Link, now: float) -> None:
        self.sessions.handle_lost(peer, now)
        self.watches.handle_lost(peer)

    def handle_message(self, peer: Link, message: object, now: float) -> None:
        """Raises `ProtocolError`, and for a poll also `LimitError` and `BadNameError`."""
        match message:
            case GetKey() | ListKeys() | PutKey() | DeleteKey() | IncrementKey():
                self._handle_call(peer, message, now)
            case messages.PollWatch():
                if len(message.prefix) > self._broker.limits.name_bytes:
                    raise LimitError("the prefix is longer than any key")
                self.watches.handle_poll(peer, message, self._open_store(message.store))
            case messages.CloseWatch(handle):
                self.watches.close(peer, handle)
            case messages.OpenStoreSession(handle, token):
                self._open_session(peer, handle, token, now)
            case messages.EndStoreSession(token) if session := self.sessions.by_token.get(token):
                self.sessions.end(session)

    def _open_session(self, peer: Link, handle: int, token: str, now: float) -> None:
        try:
            if (known := self.sessions.by_token.get(token)) is None:
                self._check_can_sync()
            elif known.owner:  # This message may be a late one, from a connection that has ended.
                self._broker.out.send(known.owner[0], Detached(known.owner[1]))
            session = self.sessions.open(peer, handle, token, now)
        except LimitError as error:
            self._broker.out.send(peer, messages.StoreSessionOpened(handle, 0, str(error)))
        else:
            self._commits.send_after_commit(peer, messages.StoreSessionOpened(handle, session.key))

    def _handle_call(self, peer: Link, call: messages.Read | Write, now: float) -> None:
        answer: Answer | None
        try:
            if self.values.is_busy:
                answer = Answer.retry(call)
            elif isinstance(call, GetKey):
                answer = self._get(peer, call)
            elif isinstance(call, ListKeys):
                answer = self._list(call)
            elif session := self.sessions.owned_by(peer, call.handle):
                answer = session.answer_to(call.handle, call.number, call.heard)
                if answer is None and (answer := self._write(call, now)).revision:
                    session.record(answer)
            else:
                return  # Its client has been told that the handle is detached.
        except (ConflictError, LimitError, RefusedError) as error:
            answer = Answer.of_error(call, error)
        if answer is None:
            return
        store = self.by_name.get(call.store)
        is_stored = store is None or store.stored_revision == store.record.revision
        if is_stored and not self.values.is_busy:
            self._broker.out.send(peer, answer)
        else:
            self.values.charge(len(answer.value) + sum(map(len, answer.keys)))
            self._commits.send_after_commit(peer, answer)

    def _get(self, peer: Link, call: GetKey) -> Answer | None:
        """Return the answer, unless it has been sent, or will be."""
        if (store := self.by_name.get(call.store)) is None:
            return Answer(call.handle, call.number)
        revision, version = store.find(call.key, self._broker.clock.now_ms())
        if version is None:
            return Answer(call.handle, call.number)
        if (size := size_of(version.value)) > call.room:
            return Answer.retry(call, size)
        value = self.values.in_memory(store.key, revision, version.value)
        if value and revision <= store.stored_revision:
            self._send_value(peer, call, revision, [value])
        else:
            send = partial(self._send_value, peer, call, revision)
            self.values.read(store.key, [(revision, version.value)], send)
        return None

    def _send_value(
        self, peer: Link, call: GetKey, revision: int, read: list[bytes | None]
    ) -> None:
        if value := read[0]:
            answer = Answer(call.handle, call.number, revision=revision, value=value)
        else:
            reason = f"the value of {call.key} is damaged on the broker's disk: put or delete it"
            answer = Answer.of_error(call, RefusedError(reason))
        self._broker.out.send(peer, answer)

    def _list(self, call: ListKeys) -> Answer:
        if (store := self.by_name.get(call.store)) is None:
            return Answer(call.handle, call.number)
        keys, last = store.keys_after(call.prefix, call.after, self._broker.clock.now_ms())
        return Answer(call.handle, call.number, keys=tuple(keys), more_after=last)

    def _write(self, call: Write, now: float) -> Answer:
        """Raises a `NotDoneError`, and has then changed nothing."""
        messages.check_text("the key", call.key, self._broker.limits)
        self._check_can_sync()
        store, wall_clock = self.by_name.get(call.store), self._broker.clock.now_ms()
        revision, old = store.find(call.key, wall_clock) if store is not None else (0, None)
        if not isinstance(call, IncrementKey):
            messages.check_revision(call.key, revision, call.if_revision)
        if isinstance(call, DeleteKey):
            deletion = store.write(call.key, b"") if store is not None and old else 0
            return Answer(call.handle, call.number, revision=deletion)
        # The clock is rounded down, so one more millisecond keeps the time from being short.
        expires_at = call.ttl_ms and wall_clock + min(call.ttl_ms, MAX_MS) + 1
        if isinstance(call, PutKey):
            self._check_value(value := call.value)
        else:
            present = old and (old.value if isinstance(old.value, bytes) else b"")
            value = messages.add_integers(call.key, present, call.by)
            expires_at = old.expires_at if old else expires_at
        store = self._open_store(call.store)
        store.check_room(call.key, value, old)
        revision = store.write(call.key, value, expires_at)
        if 0 < expires_at == store.next_expiry:
            self._expiring.set(store, expires_at)
            self._set_expiry_deadline(now)
        if isinstance(call, PutKey):
            self.values.charge(len(value))
            value = b""
        return Answer(call.handle, call.number, revision=revision, value=value)

    def _check_value(self, value: bytes) -> None:
        if not value:
            raise ProtocolError("a value is empty")
        if len(value) > self._max_value:
            limit = describe_size(self._broker.limits.message_bytes)
            raise LimitError(f"the value is past the broker's size limit of {limit}")

    def _check_can_sync(self) -> None:
        if not self._disk.can_sync:
            raise LimitError(CANNOT_SYNC)

    def _open_store(self, name: str) -> Store:
        """Find a store, or make it. Raises `BadNameError` or `LimitError`."""
        if not self._identity:
            self._check_can_sync()
            self._identity = self._broker.rng.randrange(1, MAX_NUMBER)
            self._commits.persist(Put(IDENTITY_SPACE, self._identity, b""))
        if (store := self.by_name.get(name)) is None:
            messages.check_text("the store's name", name, self._broker.limits)
            self._check_can_sync()
            if len(self.by_name) >= self._broker.settings.max_stores:
                self._remove_an_empty_store()
            key = self._broker.rng.randrange(1, MAX_NUMBER)
            record = StoreRecord(name, self._floor, self._floor)
            store = self.by_name[name] = Store(key, record, self._context, {})
            self._commits.mark_dirty(store)
        return store

    def _remove_an_empty_store(self) -> None:
        for name, store in self.by_name.items():
            is_stored = store.stored_revision == store.record.revision
            if is_stored and not (store.count or self.watches.count_of(store)):
                self._floor = max(self._floor, store.record.revision)
                self._commits.persist(Put(FLOOR_SPACE, 0, self._floor.to_bytes(7)))
                self._expiring.clear(store)
                store.remove()
                del self.by_name[name]
                return
        limit = self._broker.settings.max_stores
        raise LimitError(f"the broker is at its limit of {limit} stores, and none is empty")

    def check_invariants(self) -> None:
        assert self.watches.count == sum(map(self.watches.count_of, self.by_name.values()))
        for store in self.by_name.values():
            store.check_invariants()
