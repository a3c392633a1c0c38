"""`open_component`: a protocol machine, run on a node's channel."""

import logging
import os
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager, suppress
from functools import partial
from typing import Generic, TypeVar, TypeVarTuple

import trio

from .._core.address import Address, parse_addresses
from .._core.arguments import check_name, expect, expect_plain_function
from .._core.errors import RefusedError, StorageError
from .._core.records import KeyValueJournal, Record
from .._core.seeds import as_listed
from .._runtime.lifetime import open_background
from .._runtime.persistence import Storage, open_storage
from .._runtime.storage.database import Database
from .._runtime.storage.folders import locate_folder
from ._machines.channel import Channel
from ._machines.channel_numbers import number_for
from ._machines.contract import Machine
from .node import Node

M = TypeVar("M", bound=Machine)
R = TypeVar("R")
Args = TypeVarTuple("Args")

DATA_FILE = "component.sqlite3"

logger = logging.getLogger("walkinghead.node")


class Component(Generic[M]):
    """A protocol machine that is running on a node, made by `open_component`.

    `machine`: The object that `make_machine` returned. Read it freely, but change it only through
    `call`, so that the node notices new messages, records and deadlines.
    """

    machine: M

    def __init__(self, node: Node, channel: Channel, machine: M) -> None:
        self._node, self._driver, self._channel = node, node._driver, channel
        self.machine = machine
        self._is_closed = False

    def __repr__(self) -> str:
        return f"<Component {type(self.machine).__name__} at {self._channel.address}>"

    def call(self, method: Callable[[*Args, float], R], *arguments: *Args) -> R:
        """Give the machine an input: call `method(*arguments, now)`, and return its result.

        This never waits. Afterwards the node sends the machine's messages, stores its records and
        reads its new deadline. If the method raises, the caller gets the exception and the node
        goes on. What the method had already sent or put is not undone, so check arguments first.

        `method`: A bound method of the machine, as in `call(component.machine.offer, 7)`.

        `arguments`: The method's arguments, except for the current time, which is added last.
        """
        self._driver.check_caller()
        expect_plain_function("the method", method)
        self._check_open()
        return self._apply(method, *arguments)

    def _apply(self, method: Callable[[*Args, float], R], *arguments: *Args) -> R:
        self._channel._note_input()
        return self._driver.apply(method, *arguments, self._driver.now())

    def _bind_send(self, method: Callable[[R, float], None]) -> Callable[[R], None]:
        """As `Driver.bind`, for the input that sends a message."""
        note_input, now = (
            partial(self._node._machine.note_input, self._channel._attachment),
            self._driver.now,
        )
        call = self._driver.bind(method, is_send=True)

        def apply(argument: R) -> None:
            note_input()
            call(argument, now())

        return apply

    async def wait_until(self, condition: Callable[[], object]) -> None:
        """Wait until `condition()` is true.

        `condition`: A plain function with no side effects. It is called after each input to the
        machine.

        Raises `trio.ClosedResourceError` if the component closes first.
        """
        await self._driver.wait_until(
            lambda: condition() or self._has_ended, self._channel._attachment
        )
        if not condition():
            self._check_open()

    async def wait_stored(self) -> None:
        """Wait until every record that the machine has put so far is on disk.

        If the component was opened without `data`, nothing is stored, and this returns at once.
        """
        journal = self._channel._journal
        lsn = journal.issued if journal else 0
        await self.wait_until(lambda: not journal or journal.stored >= lsn)

    @property
    def _has_ended(self) -> bool:
        return self._is_closed or self._node._is_closed

    def _check_open(self) -> None:
        if self._is_closed or self._node._is_closed:
            raise trio.ClosedResourceError("the component is closed")


@contextmanager
def run_machine(
    node: Node,
    make_machine: Callable[[Channel, float], M],
    *,
    join: Iterable[Address] = (),
    journal: KeyValueJournal | None = None,
    is_polled: bool = False,
) -> Iterator[Component[M]]:
    """Run a machine on a new channel, which the machine must `bind`, for the block."""
    node._check_open()
    driver, now = node._driver, trio.current_time()
    channel = Channel(node._machine, driver.system.random(), is_polled=is_polled, journal=journal)
    channel._set_seeds(as_listed(join), now)
    component = None
    try:
        component = Component(node, channel, driver.apply(channel._start, make_machine, now))
        with driver.watch_seeds(join, channel.address, channel._set_seeds):
            yield component
    finally:
        driver.apply(channel.close, driver.now())
        if component:
            component._is_closed = True
        driver.waiters.wake(channel._attachment)


@asynccontextmanager
async def open_component(
    node: Node,
    name: str,
    make_machine: Callable[[Channel, float], M],
    *,
    join: str | Address | Iterable[str | Address] | None = None,
    data: str | os.PathLike[str] | None = None,
) -> AsyncIterator[Component[M]]:
    """Run a protocol of your own on a node, until the block ends.

    `node`: The `Node` to run on. It must listen.

    `name`: The protocol's name. The machine talks to the machines that other nodes have opened
    under the same name.

    `make_machine`: A function or class that is called as `make_machine(channel, now)`, and returns
    a `Machine`. To pass settings to it, use `functools.partial`.

    `join`: One address or several, to which the node keeps links. A host name stands for all its
    addresses.

    `data`: A folder for the machine's records, or `None` to store nothing. Each component needs a
    folder of its own. All the records are read into memory at the start, and a normal exit waits
    until they are all on disk.

    Entering raises `RefusedError` if the node already has a component of this name,
    `FolderInUseError` if the folder is open elsewhere, and `StorageError` if the folder cannot be
    used. If a write fails later, the block ends with `StorageError`.
    """
    expect("node", node, Node)
    check_name("the name", name, node._config.limits.name_bytes)
    expect_plain_function("make_machine", make_machine)
    seeds = () if join is None else parse_addresses(join, "join")
    if data is not None and not os.fspath(data):
        raise ValueError("data is empty: name a folder, or pass None to keep nothing")
    if node._config.address is None:
        raise ValueError("a node must listen to run a component")
    await trio.lowlevel.checkpoint()

    def bind_and_make(channel: Channel, now: float) -> M:
        if number_for(name) in node._machine.channels:
            raise RefusedError(f"this node has the component {name} open already")
        channel._open_named(name)
        expect("what make_machine returns", machine := make_machine(channel, now), Machine)
        expect("the machine's deadline", machine.deadline, int | float)
        return machine

    driver, journal = node._driver, None
    async with AsyncExitStack() as stack:
        if data is not None:
            database = Database(locate_folder(data, DATA_FILE, logger) / DATA_FILE)
            storage = await stack.enter_async_context(open_storage(database, driver.system))
            journal = KeyValueJournal(storage.take_recovered(), owner=name)
            if journal.owner != name:
                raise StorageError(
                    f"{database.path} holds the component {journal.owner}, not {name}"
                )
        with run_machine(node, bind_and_make, join=seeds, journal=journal) as component:
            async with open_background() as nursery:
                if journal:
                    write = partial(_write_uncancelled, storage)
                    handle_stored = component._channel._handle_stored
                    nursery.start_soon(driver.store_records, journal, write, handle_stored)
                yield component
                # This lets the messages leave that wait for the disk.
                with suppress(trio.ClosedResourceError):
                    await component.wait_stored()
        # Only now has the machine had its last input.
        if journal and journal.waiting:
            await storage.write(journal.take_batch()[0])


async def _write_uncancelled(storage: Storage, records: Sequence[Record]) -> None:
    """If this write could be dropped, the last one might reach the disk without it."""
    with trio.CancelScope(shield=True):
        await storage.write(records)
