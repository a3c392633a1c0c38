"""What a client's faces share: its machines, and the driver that runs them."""

import logging
from collections.abc import Callable

import trio

from .._core.limits import Limits
from .._node.component import start_machine
from .._node.machines.peers import NodeConfig
from .._runtime.driver import PARTING_PATIENCE
from .._runtime.notices import log_notice
from .._runtime.tls import Tls
from ._machines.client import ClientMachine
from ._machines.doors import ClientConfig, ClientDoor
from ._machines.queues.producer import ProducerMachine, Progress

HAND_OVER_PATIENCE = 0.05

logger = logging.getLogger("walkinghead.broker")


class Line:
    def __init__(
        self, config: ClientConfig, node: NodeConfig, tls: Tls | None, nursery: trio.Nursery
    ) -> None:
        self.config = config
        self.limits: Limits = node.limits
        self._node, self.driver = start_machine(node, tls, nursery, self._handle_event)
        self.machine = ClientMachine(self._node.out)
        self._door = ClientDoor(self.machine, config, self._node, trio.current_time())
        self.on_progress: dict[ProducerMachine, Callable[[Progress], None]] = {}
        self.driver.settle()

    def settle(self) -> None:
        self.machine.has_news = False
        self.driver.settle()

    async def wait_until(self, condition: Callable[[], object]) -> None:
        self.settle()
        await self.driver.wait_until(condition)

    async def hand_over(self, patience: float = HAND_OVER_PATIENCE) -> None:
        """Get what there is to say out of this process, even under cancellation."""
        with trio.move_on_after(patience, shield=True):
            await self.wait_until(self._door.is_written)

    async def hang_up(self) -> None:
        await self.hand_over(PARTING_PATIENCE)
        self._node.peers.close(trio.current_time())
        self.settle()
        with trio.CancelScope(shield=True):
            await self.driver.wait_parted()

    def _handle_event(self, event: object) -> None:
        if not isinstance(event, Progress):
            log_notice(logger, event)
        elif handle_progress := self.on_progress.get(event.producer):
            handle_progress(event)
            if event.is_last:
                del self.on_progress[event.producer]
