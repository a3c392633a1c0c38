"""Room in a queue or a budget, which is counted in messages and in bytes at once."""

import attrs


@attrs.define  # A send makes dozens, and freezing doubles their cost.
class Amount:
    """So many messages and bytes. Every operation applies to the two counts separately.

    It is a value, which is never changed in place.
    """

    messages: int
    size: int

    def __add__(self, other: "Amount") -> "Amount":
        return Amount(self.messages + other.messages, self.size + other.size)

    def __sub__(self, other: "Amount") -> "Amount":
        """Neither part goes below zero."""
        return Amount(max(0, self.messages - other.messages), max(0, self.size - other.size))

    def __floordiv__(self, shares: int) -> "Amount":
        return Amount(self.messages // shares, self.size // shares)

    def covers(self, other: "Amount") -> bool:
        return self.messages >= other.messages and self.size >= other.size

    def at_most(self, other: "Amount") -> "Amount":
        return Amount(min(self.messages, other.messages), min(self.size, other.size))

    def at_least(self, other: "Amount") -> "Amount":
        return Amount(max(self.messages, other.messages), max(self.size, other.size))


NOTHING = Amount(0, 0)
