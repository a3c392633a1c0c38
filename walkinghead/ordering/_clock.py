"""The vector clock of Fidge and of Mattern, which captures Lamport's happened-before relation.

As is usual for multicast, it counts only the sending of messages, and not every event.
"""

from collections.abc import Iterator, Mapping


class VectorClock(Mapping[str, int]):
    """An immutable mapping from each member to a count of its messages. An absent member has 0.

    Clocks are partially ordered by `<` and `<=`. `a < b` means that `a` happened before `b`: the
    clocks differ, and no count in `a` is greater than the same member's count in `b`.

    `counts`: A mapping from members' names to integers that are not negative.
    """

    __slots__ = ("_counts",)

    def __init__(self, counts: Mapping[str, int] | None = None) -> None:
        self._counts = {member: count for member, count in (counts or {}).items() if count}
        if not all(type(count) is int and count > 0 for count in self._counts.values()):
            raise ValueError("a clock's counts are whole numbers, and not negative")

    def __getitem__(self, member: str) -> int:
        return self._counts.get(member, 0)

    def __contains__(self, member: object) -> bool:
        return member in self._counts

    def __iter__(self) -> Iterator[str]:
        return iter(self._counts)

    def __len__(self) -> int:
        return len(self._counts)

    def __hash__(self) -> int:
        return hash(frozenset(self._counts.items()))

    def __repr__(self) -> str:
        return f"VectorClock({self._counts})"

    def __le__(self, other: "VectorClock") -> bool:
        return all(count <= other[member] for member, count in self._counts.items())

    def __lt__(self, other: "VectorClock") -> bool:
        return self <= other and self != other

    def is_concurrent_with(self, other: "VectorClock") -> bool:
        """Return whether this clock and `other` each count a message that the other lacks."""
        return not (self <= other or other <= self)

    def tick(self, member: str) -> "VectorClock":
        """Return a new clock in which the count of `member` is one higher."""
        return VectorClock({**self._counts, member: self[member] + 1})

    def merge(self, other: Mapping[str, int]) -> "VectorClock":
        """Return a new clock that has, for each member, the greater count of this and `other`."""
        return VectorClock(
            {member: max(self[member], other.get(member, 0)) for member in (*self, *other)}
        )
