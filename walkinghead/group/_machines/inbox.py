"""The stream that the application reads. Senders get their credit back as it does."""

from collections import deque
from collections.abc import Callable
from typing import Any

import attrs

from ..._core.limits import Limits
from .events import Member, Message
from .messages import Numbers
from .seen import Seen


@attrs.define
class _Run:
    sender: Member
    first: int
    payloads: list[bytes]
    taken: int = 0


@attrs.frozen
class GiveState:
    """The application's state at this place is wanted, for those that `view` adds."""

    view: int


@attrs.define
class TakeState:
    """Nothing that follows can be read until `data` has arrived and been restored."""

    data: bytes | None = None
    seen_before: Seen = attrs.Factory(Seen)
    """What the state that it replaces had seen."""


class Inbox:
    def __init__(self, limits: Limits, unpack: Callable[[bytes], Any], *, receive: bool) -> None:
        self._limits = limits
        self._unpack = unpack
        self.is_read = receive
        self.is_gated = False
        self._items: deque[object] = deque()
        self.consumed: Numbers = {}
        self._seen = Seen()
        self.unread = self._unread_bytes = self._unread_events = 0
        self.taken = 0
        self.has_news = False
        """A whole batch has been taken, whose sender should be told."""

    def is_ready(self) -> bool:
        head = self._items[0] if self._items else TakeState()
        return not (isinstance(head, TakeState) and head.data is None)

    def is_full(self, buffers: int = 1) -> bool:
        return (
            self.unread >= buffers * self._limits.buffer_messages
            or self._unread_bytes >= buffers * self._limits.buffer_bytes
        )

    def has_too_many_events(self) -> bool:
        return self._unread_events > self._limits.buffer_messages

    def add_messages(self, sender: Member, first: int, payloads: list[bytes]) -> None:
        if self.is_read and self._seen.add(sender.id, first, first + len(payloads) - 1):
            self._items.append(_Run(sender, first, payloads))
            self.unread += len(payloads)
            self._unread_bytes += sum(map(len, payloads))
        else:
            self.pass_over(sender.id, first + len(payloads) - 1)

    def add(self, event: object) -> None:
        self._items.append(event)
        self._unread_events += 1
        if self.has_too_many_events() and not self.is_read and self.is_ready():
            self.take()  # Nobody is reading. Should anybody start, the views' ids show the loss.

    def pass_over(self, member: str, number: int) -> None:
        self.consumed[member] = max(self.consumed.get(member, 0), number)

    def keep_only(self, members: Numbers) -> None:
        self.consumed = {member: n for member, n in self.consumed.items() if member in members}

    def await_state(self, place: TakeState) -> None:
        place.seen_before, self._seen = self._seen, Seen()
        self.add(place)

    def take(self) -> object:
        """Only if `is_ready`."""
        self.taken += 1
        run = self._items[0]
        if type(run) is not _Run:
            self._unread_events -= 1
            return self._items.popleft()
        number, packed = run.first + run.taken, run.payloads[run.taken]
        run.taken += 1
        self.unread -= 1
        self._unread_bytes -= len(packed)
        if number > self.consumed.get(run.sender.id, 0):
            self.consumed[run.sender.id] = number
        if run.taken == len(run.payloads):
            self._items.popleft()
            self.has_news = True
        return Message(run.sender, number, packed, self._unpack)

    def put_back(self, event: object) -> None:
        self._items.appendleft(event)
        self._unread_events += 1

    def has_message_next(self) -> bool:
        return bool(self._items) and type(self._items[0]) is _Run

    def abandon(self, awaited: TakeState, *, and_the_rest: bool) -> None:
        """The state will not come. What was to follow it goes too, or goes on without it."""
        rest: deque[object] = deque()
        while (item := self._items.pop()) is not awaited:
            rest.appendleft(item)
        self._discount(awaited)
        self._seen = awaited.seen_before
        for item in rest:
            if not and_the_rest and self._is_news(item):
                self._items.append(item)
            else:
                self._discount(item)

    def _is_news(self, item: object) -> bool:
        if not isinstance(item, _Run):
            return True
        return self._seen.add(item.sender.id, item.first, item.first + len(item.payloads) - 1)

    def withdraw_requests(self) -> None:
        """In another lineage, the same view's id would stand for another place."""
        kept = deque(item for item in self._items if not isinstance(item, GiveState))
        self._unread_events -= len(self._items) - len(kept)
        self._items = kept

    def stop_receiving(self) -> list[int]:
        """Nobody will read any more. Returns the views for which our state had been wanted."""
        self.is_read = False
        wanted = [item.view for item in self._items if isinstance(item, GiveState)]
        for item in self._items:
            if not isinstance(item, TakeState):
                self._discount(item)
        self._items = deque(item for item in self._items if isinstance(item, TakeState))
        return wanted

    def _discount(self, item: object) -> None:
        if isinstance(item, _Run):
            self.unread -= len(item.payloads) - item.taken
            self._unread_bytes -= sum(map(len, item.payloads[item.taken :]))
            self.pass_over(item.sender.id, item.first + len(item.payloads) - 1)
        else:
            self._unread_events -= 1
