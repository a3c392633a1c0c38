"""A protocol of a user's own, on real sockets."""

import hashlib
import math
import shutil
from dataclasses import dataclass
from pathlib import Path

import pytest
import trio

from walkinghead import FolderInUseError, RefusedError, StorageError, open_node
from walkinghead._node._machines.channel_numbers import number_for
from walkinghead.lowlevel import LogEvent, Machine, PeerChange, ProtocolError, open_component

SAMPLE = Path(__file__).parents[1] / "storage" / "formats" / "1" / "component"


class Probe(Machine):
    """Does as it is told, and notes every input."""

    def __init__(self, channel, now):
        self.channel, self.due = channel, math.inf
        self.messages, self.changes, self.undelivered, self.dials, self.ticks = [], [], [], [], []

    @property
    def deadline(self):
        return self.due

    def send(self, data, now):
        for peer in self.channel.peers:
            self.channel.send(peer, data)

    def put(self, key, value, now):
        self.channel.put(key, value)

    def set_timer(self, delay, now):
        self.due = now + delay

    def handle_deadline(self, now):
        if now >= self.due:
            self.due = math.inf
            self.ticks.append(now)

    def handle_message(self, peer, data, now):
        if data == b"malformed":
            raise ProtocolError("it is malformed")
        self.messages.append(1 / 0 if data == b"bug" else data)

    def handle_peer(self, peer, change, now):
        self.changes.append(change)

    def handle_undelivered(self, peer, now):
        self.undelivered.append(peer)

    def handle_dial(self, address, outcome, now):
        self.dials.append(outcome)


@pytest.fixture
async def nodes():
    async with open_node() as a, open_node() as b:
        yield a, b


async def wait(component, condition):
    with trio.fail_after(30):
        await component.wait_until(lambda: condition(component.machine))


async def test_only_the_same_name_hears_and_a_late_opening_is_announced(nodes):
    a, b = nodes
    async with (
        open_component(a, "one", Probe, join=b.address) as sender,
        open_component(b, "other", Probe) as other,
    ):
        await wait(sender, lambda probe: probe.changes)
        sender.call(sender.machine.send, b"early")
        await wait(sender, lambda probe: probe.undelivered)
        async with open_component(b, "one", Probe) as receiver:
            await wait(sender, lambda probe: probe.changes[-1] is PeerChange.RESET)
            sender.call(sender.machine.send, big := bytes(300_000))
            await wait(receiver, lambda probe: probe.messages)
            assert (receiver.machine.messages, other.machine.messages) == ([big], [])
            assert receiver.machine.changes == [PeerChange.RESET]
            assert a.statistics().channel_resets == b.statistics().channel_resets == 0


async def test_a_refused_message_is_logged_and_resets_both_ends(nodes, caplog):
    a, b = nodes
    async with (
        open_component(b, "p", Probe) as receiver,
        open_component(a, "p", Probe, join=b.address) as sender,
    ):
        await wait(sender, lambda probe: probe.changes)
        sender.call(sender.machine.send, b"malformed")
        for each in (sender, receiver):
            await wait(each, lambda probe: probe.changes[-1:] == [PeerChange.RESET])
        sender.call(sender.machine.send, b"fine")
        await wait(receiver, lambda probe: probe.messages == [b"fine"])
    assert "it is malformed" in caplog.text


async def test_a_bug_in_a_handler_comes_out_of_the_nodes_block():
    async def run():
        async with (
            open_node() as a,
            open_node() as b,
            open_component(b, "p", Probe),
            open_component(a, "p", Probe, join=b.address) as sender,
        ):
            await wait(sender, lambda probe: probe.changes)
            sender.call(sender.machine.send, b"bug")
            await trio.sleep(30)

    with pytest.raises(ZeroDivisionError):
        await run()


async def test_a_timer_that_a_call_sets_or_moves_is_kept(network):
    async def app():
        async with open_node("a:1", secret="s") as node, open_component(node, "p", Probe) as probe:
            start = trio.current_time()
            for delay in (9, 2, 5):
                probe.call(probe.machine.set_timer, delay)
                await trio.sleep(0.5)
            await trio.sleep(20)
            ticks.extend(round(each - start, 1) for each in probe.machine.ticks)

    ticks = []
    network.start("a", app)
    await trio.sleep(30)
    assert ticks == [6]


async def test_an_on_demand_dial_says_how_it_ended(nodes):
    a, b = nodes
    async with open_node() as gone:
        pass
    async with open_component(a, "p", Probe) as dialler:
        for count, address in enumerate((b.address, gone.address), 1):
            dialler.call(dialler.machine.channel.dial, address)
            await wait(dialler, lambda probe, count=count: len(probe.dials) == count)
        reached, failure = dialler.machine.dials
        assert (reached, failure.is_port_closed) == (b.statistics().id, True)


async def test_records_outlive_the_block_and_belong_to_one_name(nodes, tmp_path):
    a, b = nodes
    async with open_component(a, "p", Probe, data=tmp_path) as probe:
        for key, value in [("kept", b"old"), ("gone", b"x"), ("kept", b""), ("gone", None)]:
            probe.call(probe.machine.put, key, value)
        with pytest.raises(FolderInUseError):
            async with open_component(b, "p", Probe, data=tmp_path):
                pass
    with pytest.raises(StorageError, match="holds the component p, not q"):
        async with open_component(a, "q", Probe, data=tmp_path):
            pass
    async with open_component(a, "p", Probe, data=tmp_path) as probe:
        assert probe.machine.channel.recovered == {"kept": b""}


async def test_a_folder_of_the_first_format_opens(nodes, tmp_path):
    folder = shutil.copytree(SAMPLE, tmp_path / "copy")
    async with open_component(nodes[0], "sample", Probe, data=folder) as probe:
        assert probe.machine.channel.recovered == {"clé": b"\x00value", "empty": b""}


async def test_a_stored_record_survives_a_crash_on_the_network_in_memory(network):
    async def app():
        async with (
            open_node("a:1", secret="s") as node,
            open_component(node, "p", Probe, data="state") as probe,
        ):
            found.append(dict(probe.machine.channel.recovered))
            probe.call(probe.machine.put, "key", b"value")
            await probe.wait_stored()
            await trio.sleep_forever()

    found = []
    network.start("a", app)
    await trio.sleep(1)
    network.crash("a")
    network.restart("a")
    await trio.sleep(1)
    assert found == [{}, {"key": b"value"}]


async def test_misuse_gets_a_clear_error_and_leaves_the_name_free(nodes, caplog):
    a, _ = nodes
    for make, error, text in [
        (lambda channel, now: object(), TypeError, "Machine"),
        (lambda channel, now: 1 / 0, ZeroDivisionError, "division"),
    ]:
        with pytest.raises(error, match=text):
            async with open_component(a, "p", make):
                pass
    async with open_component(a, "p", Probe) as probe:
        with pytest.raises(RefusedError, match="open already"):
            async with open_component(a, "p", Probe):
                pass
        with pytest.raises(TypeError, match="bytes, not str and str"):
            probe.machine.channel.send("peer", "text")
        with pytest.raises(ValueError, match="lane"):
            probe.machine.channel.send("peer", b"", lane=4)
        probe.call(lambda now: probe.machine.channel.emit(LogEvent("hello", warning=True)))
    assert "hello" in caplog.text
    with pytest.raises(trio.ClosedResourceError):
        probe.call(probe.machine.send, b"")
    async with open_node(None) as client:
        with pytest.raises(ValueError, match="must listen"):
            async with open_component(client, "p", Probe):
                pass


async def test_closing_ends_the_wait_of_another_task(nodes, nursery):
    async def wait_for_ever(probe):
        with pytest.raises(trio.ClosedResourceError):
            await probe.wait_until(lambda: False)
        ended.set()

    ended = trio.Event()
    async with open_component(nodes[0], "p", Probe) as probe:
        nursery.start_soon(wait_for_ever, probe)
        await trio.sleep(0.01)
    with trio.fail_after(30):
        await ended.wait()


def test_a_name_has_the_channel_that_the_format_gives_it():
    digest = int(hashlib.sha256(b"greatest").hexdigest(), 16)
    assert number_for("greatest") == 256 + digest % (2**62 - 256)


async def test_an_unhashable_machine_and_a_call_that_raises_still_wake_a_waiter(nodes, nursery):
    @dataclass
    class Flag(Machine):
        is_set: bool = False

        def set_and_fail(self, now):
            self.is_set = True
            raise KeyError

    async def fail_soon():
        await trio.sleep(0.05)
        with pytest.raises(KeyError):
            flag.call(flag.machine.set_and_fail)

    async with open_component(nodes[0], "p", lambda channel, now: Flag()) as flag:
        nursery.start_soon(fail_soon)
        await wait(flag, lambda machine: machine.is_set)


async def test_a_deadline_that_stays_due_is_logged_once(caplog):
    class Stuck(Machine):
        deadline, calls = 0.0, 0

        def handle_deadline(self, now):
            self.calls += 1

    async with open_node() as node, open_component(node, "stuck", lambda *_: Stuck()) as stuck:
        await stuck.wait_until(lambda: stuck.machine.calls > 21_000)
    assert caplog.messages == ["stuck keeps the node busy: handle_deadline must move its deadline"]


class Tally(Machine):
    """Stores how many messages it has had."""

    def __init__(self, channel, now):
        self.channel, self.count = channel, int(channel.recovered.get("count", b"0"))

    def handle_message(self, peer, data, now):
        self.count += 1
        self.channel.put("count", b"%d" % self.count)


async def test_a_normal_exit_stores_what_was_put_while_it_waited(nodes, nursery, tmp_path):
    async def flood(sender):
        while True:
            sender.call(sender.machine.send, b"")
            await trio.lowlevel.checkpoint()

    async with open_component(nodes[1], "tally", Probe, join=nodes[0].address) as sender:
        nursery.start_soon(flood, sender)
        count = 0
        for _ in range(10):
            async with open_component(nodes[0], "tally", Tally, data=tmp_path) as tally:
                assert int(tally.machine.channel.recovered.get("count", b"0")) == count
                await tally.wait_until(lambda least=count + 5: tally.machine.count > least)
            count = tally.machine.count
        nursery.cancel_scope.cancel()


async def test_a_normal_exit_stores_the_records_though_the_node_closed_first(tmp_path):
    async def host(task_status):
        async with open_node() as node:
            task_status.started(node)
            await stop.wait()
        stopped.set()

    for folder in (tmp_path / str(number) for number in range(20)):
        stop, stopped = trio.Event(), trio.Event()
        async with trio.open_nursery() as nursery:
            node = await nursery.start(host)
            async with open_component(node, "tally", Tally, data=folder) as tally:
                for _ in range(2):  # A new folder's first write begins meanwhile.
                    await trio.lowlevel.checkpoint()
                tally.call(tally.machine.handle_message, "", b"")
                stop.set()
                await stopped.wait()
        async with open_node() as node, open_component(node, "tally", Tally, data=folder) as tally:
            assert tally.machine.count == 1


async def test_refusing_ones_own_message_is_only_logged(nodes, caplog):
    async with open_component(nodes[0], "probe", Probe) as probe:
        channel = probe.machine.channel
        probe.call(lambda now: channel.send(channel.node_id, b"malformed"))
        probe.call(lambda now: channel.send(channel.node_id, b"fine"))
        await probe.wait_until(lambda: probe.machine.messages == [b"fine"])
    assert "probe refused its own message: it is malformed" in caplog.text
