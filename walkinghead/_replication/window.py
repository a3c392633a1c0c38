"""Credit for one sender, in messages and in bytes.

The receiver says "I have taken up to number N", never "I have n free slots": that stays true when
it is repeated or overtaken. A message may overshoot the bytes, so that one of any size can pass.
"""

from collections import deque


class SendWindow:
    def __init__(self, messages: int, size: int) -> None:
        self._messages = messages
        self._size = size
        self.sent = self._taken = 0
        self._bytes_sent = self._bytes_taken = 0
        self._marks: deque[tuple[int, int]] = deque()

    def has_room(self) -> bool:
        return (
            self.sent - self._taken < self._messages
            and self._bytes_sent - self._bytes_taken < self._size
        )

    def spend(self, size: int) -> None:
        self.sent += 1
        self._bytes_sent += size

    def end_batch(self) -> None:
        """Bytes come back a batch at a time, which spares a record for each message."""
        self._marks.append((self.sent, self._bytes_sent))

    def grant(self, taken: int) -> None:
        self._taken = max(self._taken, min(taken, self.sent))
        while self._marks and self._marks[0][0] <= self._taken:
            self._bytes_taken = self._marks.popleft()[1]
