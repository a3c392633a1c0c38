"""Which messages an application has had. If its state is kept at a rejoin, it is spared repeats."""

from collections import OrderedDict

MOST_SENDERS = 1024
MOST_STRETCHES = 64


class Seen:
    """A sender has one stretch of numbers for each seat in which this member heard it."""

    def __init__(self) -> None:
        self._stretches: OrderedDict[str, list[list[int]]] = OrderedDict()

    def add(self, sender: str, first: int, last: int) -> bool:
        """Returns whether the batch is new. One that is sent again keeps its bounds."""
        stretches = self._stretches.setdefault(sender, [])
        self._stretches.move_to_end(sender)
        if any(start <= first <= end for start, end in stretches):
            return False
        if stretches and stretches[-1][1] + 1 == first:
            stretches[-1][1] = last
        else:
            stretches.append([first, last])
            del stretches[:-MOST_STRETCHES]
        if len(self._stretches) > MOST_SENDERS:
            self._stretches.popitem(last=False)
        return True
