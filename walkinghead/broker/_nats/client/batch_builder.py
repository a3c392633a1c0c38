"""Forms the batches that our own broker would send, from the single messages that NATS does."""

import attrs

from ..._machines.protocol.common import MAX_BATCH_MESSAGES
from ..._machines.protocol.payload_block import PayloadBlock
from ..._machines.protocol.topics import MAX_BATCH_BYTES, Batch


@attrs.define
class BatchBuilder:
    """Gathers one publisher's messages while they follow each other with no gap.

    A batch costs the client about as much as ten messages do.
    """

    publisher: str
    missed: int
    """The size of the gap that comes before the batch."""
    _numbers: list[int]
    _topics: list[str]
    _payloads: list[bytes]
    _size: int

    @classmethod
    def starting_with(
        cls, publisher: str, number: int, topic: str, payload: bytes, missed: int
    ) -> "BatchBuilder":
        return cls(publisher, missed, [number], [topic], [payload], len(topic) + len(payload))

    def add(self, publisher: str, number: int, topic: str, payload: bytes) -> bool:
        """Add a message if it may join, and return whether it did.

        A repeat may not, since the client finds repeats by a batch's ascending numbers.
        """
        size = self._size + len(topic) + len(payload)
        is_next = publisher == self.publisher and (number > self._numbers[-1] or not publisher)
        if not is_next or size > MAX_BATCH_BYTES or len(self._numbers) >= MAX_BATCH_MESSAGES:
            return False
        self._size = size
        self._numbers.append(number)
        self._topics.append(topic)
        self._payloads.append(payload)
        return True

    def build(self) -> Batch:
        first, numbers = self._numbers[0], self._numbers
        is_consecutive = numbers[-1] - first == len(numbers) - 1
        offsets = () if is_consecutive else tuple([number - first for number in numbers])
        payloads = PayloadBlock.of(self._payloads)
        return Batch(self.publisher, first, offsets, tuple(self._topics), payloads)
