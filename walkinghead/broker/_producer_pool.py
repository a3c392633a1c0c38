"""Lets one producer's session serve many short blocks, as when each web request opens one."""

import weakref
from contextlib import suppress

import trio

from ._connection import ClientConnection
from ._machines.client.producer import ProducerMachine
from ._receipt import ReceiptWaiters

IDLE_TIMEOUT = 5.0
MAX_IDLE = 64
MAX_REMEMBERED_QUEUES = 1024


class ProducerEndpoint:
    """A `ProducerMachine`, with the tasks that wait on its receipts. One block has it at a time."""

    def __init__(self, connection: ClientConnection, queue: str) -> None:
        self._connection = connection
        self.machine = ProducerMachine(
            queue=queue,
            client=connection.machine,
            limits=connection.limits,
            rng=connection.driver.system.random(),
            now=trio.current_time(),
        )
        self.waiters = ReceiptWaiters(connection.driver, connection.payloads(None).unpack)
        connection.receipt_handlers[self.machine] = self.waiters.handle_update
        apply, machine = connection.apply, self.machine
        token = trio.lowlevel.current_trio_token()

        def end_soon() -> None:
            with suppress(trio.RunFinishedError):
                token.run_sync_soon(apply, machine.end)

        weakref.finalize(self, end_soon).atexit = False

    def close(self) -> None:
        """The session goes on until no receipt is pending, or none can be read."""
        self._connection.apply(self.machine.close_when_done, trio.current_time())


class ProducerPool:
    """Keeps the endpoints of ended blocks for a few seconds, with their sessions and their credit.

    Opening a session and ending it cost a commit each, and credit a round trip. A block that takes
    an idle endpoint pays for none of those. A queue's first block keeps nothing, so a program that
    opens one producer leaves the broker nothing to count.

    Invariant: an idle endpoint has no message that is not stored.
    """

    def __init__(self, connection: ClientConnection) -> None:
        self._connection = connection
        self._idle: dict[ProducerEndpoint, float] = {}
        """Each with the time at which it closes, the earliest first."""
        self._lingering = weakref.WeakValueDictionary[str, ProducerEndpoint]()
        """For each queue, the last one that closed, while receipts of scheduled jobs keep it."""
        self._used_queues: set[str] = set()
        self._is_expiring = False

    def take(self, queue: str) -> ProducerEndpoint:
        for endpoint in reversed(self._idle):
            machine = endpoint.machine
            if machine.queue == queue and machine.is_open and not machine.is_full:
                del self._idle[endpoint]
                return endpoint
        lingering = self._lingering.pop(queue, None)
        if lingering and lingering.machine.is_open and not lingering.machine.is_full:
            self._connection.apply(lingering.machine.reopen)
            return lingering
        return self._connection.apply(ProducerEndpoint, self._connection, queue)

    def give_back(self, endpoint: ProducerEndpoint, *, is_reusable: bool) -> None:
        machine = endpoint.machine
        if is_reusable and machine.is_open and machine.queue in self._used_queues:
            self._idle[endpoint] = trio.current_time() + IDLE_TIMEOUT
            if len(self._idle) > MAX_IDLE:
                self._close_oldest()
            if not self._is_expiring:
                self._is_expiring = True
                self._connection.nursery.start_soon(self._expire)
        else:
            if len(self._used_queues) >= MAX_REMEMBERED_QUEUES:
                self._used_queues.clear()
            self._used_queues.add(machine.queue)
            endpoint.close()

    async def _expire(self) -> None:
        while self._idle:
            if trio.current_time() >= (due := next(iter(self._idle.values()))):
                self._close_oldest()
            await trio.sleep_until(due)
        self._is_expiring = False

    def _close_oldest(self) -> None:
        del self._idle[oldest := next(iter(self._idle))]
        oldest.close()
        self._lingering[oldest.machine.queue] = oldest
