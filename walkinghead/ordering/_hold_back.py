"""Hold-back machines: messages go in as they arrive, and come out in order, each once.

The orders differ only in what a message depends on. `clock` counts what has been released:

    Order   A message m is released when
    ------  ----------------------------------------------------------------
    FIFO    clock[m.sender] == m.number - 1
    causal  that holds, and clock[k] >= m.after[k] for every member k
    total   the FIFO rule holds, and place m.sequence - 1 has been released

The causal rule is that of CBCAST (Birman, Schiper and Stephenson, "Lightweight Causal and Atomic
Group Multicast", 1991). Total order uses a fixed sequencer, through which each message passes.

A held message is filed under its first unmet dependency, and is looked at again only when that one
is met. So releasing n messages costs O(n) in any order of arrival, times the size of a clock in the
causal orders.
"""

from collections import deque
from collections.abc import Iterator, Mapping
from typing import Generic, TypeAlias, TypeVar

import attrs

from .._core.errors import LimitError
from ._clock import VectorClock

T = TypeVar("T")

_Dependency: TypeAlias = tuple[str | None, int]
"""A sender, or `None` for the sequence, and the number up to which it must have been released."""

_EMPTY_CLOCK = VectorClock()


@attrs.frozen
class Stamped(Generic[T]):
    """A message with the data needed to order it. Carry it to every member, including its sender.

    Every field is a plain value except `after`. Send that as `dict(after)`, and rebuild it with
    `VectorClock`.

    `sender`: The name of the member that sent the message.

    `number`: The message's position among those of its sender, from 1.

    `payload`: The application's value, which the ordering machines never look at.

    `after`: In the causal orders, the clock of what the sender had delivered.

    `sequence`: In the total orders, the position that the `Sequencer` gave the message, from 1.

    `count`: How many consecutive numbers the message stands for, if its payload is a batch. A batch
    still has only one position in a total order.
    """

    sender: str
    number: int = attrs.field(validator=attrs.validators.ge(1))
    payload: T
    after: VectorClock = _EMPTY_CLOCK
    sequence: int | None = None
    count: int = attrs.field(default=1, validator=attrs.validators.ge(1))

    @property
    def last(self) -> int:
        """The last of the numbers that this message stands for."""
        return self.number + self.count - 1


class HoldBack(Generic[T]):
    """The base class of the ordering machines. Each member has one machine.

    A machine holds each received message back until the order allows its delivery. Use one of the
    subclasses, which all take these arguments.

    `me`: This member's name.

    `start`: For a member that joins late, the clock of the messages that it should skip.

    `sequence`: For a member that joins a total order late, the last position that it should skip.

    `limit`: The most messages to hold back. Beyond this, `receive` raises `LimitError`.
    """

    _is_causal = False

    def __init__(
        self,
        me: str,
        *,
        start: Mapping[str, int] = _EMPTY_CLOCK,
        sequence: int = 0,
        limit: int = 1_000_000,
    ) -> None:
        self._me = me
        self._limit = limit
        self._released_up_to: dict[str | None, int] = {None: sequence}
        self._released_up_to.update(start.items())
        self._last_stamped = start.get(me, 0)
        self._held: dict[tuple[str, int], Stamped[T]] = {}
        """The hold-back queue, by sender and number."""
        self._waiting: dict[_Dependency, list[tuple[Stamped[T], Iterator[_Dependency]]]] = {}
        """For each unmet dependency, the messages filed under it, each with its later ones."""

    @property
    def clock(self) -> VectorClock:
        """For each sender, the number up to which all its messages have been released."""
        return VectorClock({key: n for key, n in self._released_up_to.items() if key is not None})

    @property
    def held(self) -> tuple[Stamped[T], ...]:
        """The messages that are being held back, in order of arrival."""
        return tuple(self._held.values())

    def stamp(self, payload: T, *, count: int = 1) -> Stamped[T]:
        """Return this member's next message, for you to carry to every member.

        `payload`: The application's value.

        `count`: How many numbers the message stands for, if the payload is a batch.
        """
        after = self.clock if self._is_causal else _EMPTY_CLOCK
        message = Stamped(self._me, self._last_stamped + 1, payload, after, count=count)
        self._last_stamped = message.last
        return message

    def receive(self, message: Stamped[T]) -> list[Stamped[T]]:
        """Accept a `message`, and return the messages that can now be delivered, in order.

        A duplicate returns an empty list. If the machine would hold more than its `limit`, this
        raises `LimitError` and changes nothing.
        """
        if self._is_repeat(message):
            return []
        dependencies = self._dependencies(message)
        if (unmet := self._first_unmet(dependencies)) is None:
            return self._release(message)
        if len(self._held) >= self._limit:
            raise LimitError(f"the hold-back queue is at its limit of {self._limit} messages")
        self._held[message.sender, message.number] = message
        self._waiting.setdefault(unmet, []).append((message, dependencies))
        return []

    def _dependencies(self, message: Stamped[T]) -> Iterator[_Dependency]:
        yield message.sender, message.number - 1
        if self._is_causal:
            yield from message.after.items()

    def _is_repeat(self, message: Stamped[T]) -> bool:
        sender, number = message.sender, message.number
        return number <= self._released_up_to.get(sender, 0) or (sender, number) in self._held

    def _first_unmet(self, dependencies: Iterator[_Dependency]) -> _Dependency | None:
        released = self._released_up_to
        return next(((key, n) for key, n in dependencies if released.get(key, 0) < n), None)

    def _release(self, first: Stamped[T]) -> list[Stamped[T]]:
        """Release a message, and then every held one that this unblocks."""
        released, ready = [], deque([first])
        while ready:
            released.append(message := ready.popleft())
            self._held.pop((message.sender, message.number), None)
            for met in self._satisfies(message):
                self._released_up_to[met[0]] = met[1]
                for waiter, dependencies in self._waiting.pop(met, ()):
                    if (unmet := self._first_unmet(dependencies)) is None:
                        ready.append(waiter)
                    else:
                        self._waiting.setdefault(unmet, []).append((waiter, dependencies))
        return released

    def _satisfies(self, message: Stamped[T]) -> tuple[_Dependency, ...]:
        return ((message.sender, message.last),)


class FifoOrder(HoldBack[T]):
    """Delivers each sender's messages in the order in which they were sent."""


class CausalOrder(HoldBack[T]):
    """Delivers in FIFO order, and only after everything that a message's sender had delivered."""

    _is_causal = True


class Unordered(HoldBack[T]):
    """Delivers messages as they arrive, and drops only duplicates.

    To detect duplicates, it remembers each message that arrived ahead of an earlier one from the
    same sender. Its `limit` is the most such messages that it remembers.
    """

    @property
    def held(self) -> tuple[Stamped[T], ...]:
        return ()

    def receive(self, message: Stamped[T]) -> list[Stamped[T]]:
        if self._is_repeat(message):
            return []
        super().receive(message)  # FIFO's own records are what detects later repeats.
        return [message]


class TotalOrder(HoldBack[T]):
    """Delivers messages in the same order at every member: the order that a `Sequencer` gave.

    Receiving a message that has not passed through the sequencer raises `ValueError`.
    """

    def receive(self, message: Stamped[T]) -> list[Stamped[T]]:
        if message.sequence is None:
            raise ValueError("in a total order, a message must pass through the Sequencer first")
        return super().receive(message)

    def _dependencies(self, message: Stamped[T]) -> Iterator[_Dependency]:
        yield None, (message.sequence or 0) - 1
        yield from super()._dependencies(message)

    def _satisfies(self, message: Stamped[T]) -> tuple[_Dependency, ...]:
        return (message.sender, message.last), (None, message.sequence or 0)


class CausalTotalOrder(TotalOrder[T]):
    """Delivers in a total order that is also causal. Use it with `Sequencer(causal=True)`."""

    _is_causal = True


class Sequencer(Generic[T]):
    """Gives messages their positions in a total order, and keeps each sender's order.

    A group has one sequencer. Carry every message to it, and carry what it returns to every member.

    `causal`: If true, the order is causal too, as `CausalTotalOrder` needs.

    `start`: For a sequencer that takes over, the clock of the messages that already have positions.

    `sequence`: For a sequencer that takes over, the last position that has been given.

    `limit`: The most messages to hold back. Beyond this, `receive` raises `LimitError`.
    """

    def __init__(
        self,
        *,
        causal: bool = False,
        start: Mapping[str, int] = _EMPTY_CLOCK,
        sequence: int = 0,
        limit: int = 1_000_000,
    ) -> None:
        self._order = (CausalOrder[T] if causal else FifoOrder[T])("", start=start, limit=limit)
        self._sequence = sequence

    @property
    def held(self) -> tuple[Stamped[T], ...]:
        """The messages that are waiting for earlier ones, in order of arrival."""
        return self._order.held

    def receive(self, message: Stamped[T]) -> list[Stamped[T]]:
        """Accept a `message`, and return the messages that now have their positions."""
        released = enumerate(self._order.receive(message), self._sequence + 1)
        placed = [attrs.evolve(each, sequence=place) for place, each in released]
        self._sequence += len(placed)
        return placed
