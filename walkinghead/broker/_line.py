"""What a client's faces share: its machines, and the driver that runs them."""

import logging
from collections.abc import Callable
from random import SystemRandom

import trio

from .._core.events import Stirred
from .._core.limits import Limits
from .._core.outbox import LinkOutbox
from .._core.payloads import AnyPayloads
from .._datagrams.settings import UdpSettings
from .._node.component import start_machine
from .._node.machines.peers import NodeConfig
from .._runtime.driver import PARTING_PATIENCE, Driver
from .._runtime.notices import log_notice
from .._runtime.sleepers import Sleepers
from .._runtime.tls import Tls
from ._machines.client import ClientMachine
from ._machines.queues.producer import ProducerMachine, Progress
from ._machines.topics.client import TopicClient
from ._machines.ways import ClientConfig, DatagramWay, NodeWay, Way

HAND_OVER_PATIENCE = 0.05

logger = logging.getLogger("walkinghead.broker")


class Line:
    def __init__(
        self,
        config: ClientConfig,
        node: NodeConfig,
        transport: Tls | UdpSettings | None,
        nursery: trio.Nursery,
    ) -> None:
        self.config = config
        self.limits: Limits = node.limits
        self._way: Way
        if isinstance(transport, UdpSettings):
            self._start_on_udp(node.secret, transport, nursery)
        else:
            host, self.driver = start_machine(node, transport, nursery, self._handle_event)
            self.machine = ClientMachine(host.out)
            self._way = NodeWay(self.machine, config, host, trio.current_time())
        self.topics = TopicClient(self.machine, self.limits, SystemRandom(), trio.current_time())
        self.on_progress: dict[ProducerMachine, Callable[[Progress], None]] = {}
        self._sleepers = Sleepers(self.hurry)
        self.any_payloads = AnyPayloads(self.limits)
        self.payloads = self.any_payloads.of
        self.driver.settle()

    def _start_on_udp(self, secret: str, settings: UdpSettings, nursery: trio.Nursery) -> None:
        self.machine = ClientMachine(out := LinkOutbox())
        self._way = way = DatagramWay(
            self.machine,
            self.config,
            secret=secret,
            settings=settings,
            rng=SystemRandom(),
            out=out,
            now=trio.current_time(),
        )
        self.driver = Driver(
            machine=way,
            out=out,
            codec=None,
            limits=self.limits,
            on_event=self._handle_event,
            nursery=nursery,
        )

    def settle(self) -> None:
        self.machine.has_news = False
        self.driver.settle()

    def hurry(self) -> None:
        """As `settle`, when somebody waits for what there is to say."""
        pump = self.driver.pump
        if self.machine.has_news or pump.is_awake:
            self.machine.has_news = False
            if pump.is_clear(now := pump.clock()):  # The round then writes before all else.
                self._way.handle_deadline(now)
                self.driver.carry_out()
            pump.hurry(now)

    async def wait_until(self, condition: Callable[[], object]) -> None:
        self.settle()
        await self.driver.wait_until(condition)

    async def wait_on(self, subject: object, condition: Callable[[], object]) -> None:
        """Until `condition` holds, which stirs `subject`. It may not be a checkpoint."""
        await self._sleepers.wait_on(subject, condition)
        if self.machine.has_news:
            self.settle()

    async def hand_over(self) -> None:
        """Get what there is to say out of this process, even under cancellation."""
        with trio.move_on_after(HAND_OVER_PATIENCE, shield=True):
            await self.wait_until(self._way.is_written)

    async def hang_up(self) -> None:
        with trio.move_on_after(PARTING_PATIENCE, shield=True):
            await self.wait_until(self._way.is_out_of_hand)
        self._way.close(trio.current_time())
        self.settle()
        with trio.CancelScope(shield=True):
            await self.driver.wait_parted()

    def _handle_event(self, event: object) -> None:
        if isinstance(event, Stirred):
            self._sleepers.stir(event.subject)
        elif not isinstance(event, Progress):
            log_notice(logger, event)
        elif handle_progress := self.on_progress.get(event.producer):
            handle_progress(event)
            if event.is_last:
                del self.on_progress[event.producer]
