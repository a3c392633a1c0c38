"""Tasks that wait for news of one thing each."""

from collections.abc import Callable

import trio


class Sleepers:
    """A condition is looked at only when its subject is stirred, so many can wait cheaply."""

    def __init__(self, on_sleep: Callable[[], None]) -> None:
        self._on_sleep = on_sleep
        self._lots: dict[object, trio.lowlevel.ParkingLot] = {}

    async def wait_on(self, subject: object, condition: Callable[[], object]) -> None:
        """It is no checkpoint if `condition` holds already."""
        if condition():
            return
        self._on_sleep()
        if condition():
            await trio.lowlevel.cancel_shielded_checkpoint()
        while not condition():
            if (lot := self._lots.get(subject)) is None:
                lot = self._lots[subject] = trio.lowlevel.ParkingLot()
            try:
                await lot.park()
            finally:
                if not lot and self._lots.get(subject) is lot:
                    del self._lots[subject]

    def stir(self, subject: object) -> None:
        if lot := self._lots.get(subject):
            lot.unpark_all()

    def stir_all(self) -> None:
        for lot in self._lots.values():
            lot.unpark_all()
