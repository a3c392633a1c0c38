"""Both sides of the topic console under Textual's pilot, over real UDP."""

from contextlib import asynccontextmanager

from textual.widgets import DataTable

from tests.cli.ui.piloting import SIZE, enter, eventually, lines_of
from tests.support import under_asyncio
from walkinghead import aio
from walkinghead._cli.ui.console import BrokerConsole, ClientConsole
from walkinghead.broker import UdpSettings

SLOW = UdpSettings(arq="go-back-n", resend_timeout=5)


@asynccontextmanager
async def open_broker():
    async with (
        aio.open_node() as node,
        aio.open_broker(node, data=None, udp="127.0.0.1:0") as broker,
    ):
        yield broker


@asynccontextmanager
async def open_console(broker):
    async with (
        aio.connect(broker.udp_url, udp_settings=SLOW) as client,
        ClientConsole(client, broker.udp_url, SLOW).run_test(size=SIZE) as pilot,
    ):
        feed = pilot.app.query_one("#feed")
        await eventually(lambda: pilot.app._subscription)
        await enter(pilot, pilot.app.query_one("#pattern"), "news.*")
        await eventually(lambda: lines_of(feed) == ["subscribed to news.*"])
        yield pilot, feed


def count_packets(app, *words):
    return sum(all(each in line for each in words) for line in lines_of(app.query_one("#packets")))


@under_asyncio
async def test_subscribing_publishing_and_unsubscribing():
    async with open_broker() as broker, open_console(broker) as (pilot, feed):
        await enter(pilot, pilot.app.query_one("#topic"), "news.a")
        await pilot.press(*"[b]hi", "enter")
        await eventually(lambda: f"{pilot.app._client.id[:6]} #1 news.a: [b]hi" in lines_of(feed))
        await eventually(lambda: count_packets(pilot.app, "← ACK"))
        assert count_packets(pilot.app, "→ DATA #")
        await pilot.click("#unsubscribe")
        await eventually(lambda: "left news.*" in lines_of(feed))
        assert (await broker.statistics()).patterns == 0
        await enter(pilot, pilot.app.query_one("#pattern"), "a..b")
        await eventually(lambda: any("empty part" in n.message for n in pilot.app._notifications))


@under_asyncio
async def test_with_no_acknowledgements_the_broker_goes_back_and_nothing_comes_twice():
    async with (
        open_broker() as broker,
        open_console(broker) as (pilot, feed),
        aio.connect(broker.url) as other,
    ):
        await enter(pilot, pilot.app.query_one("#timeout"), "0.1")
        await eventually(lambda: count_packets(pilot.app, "→ CONNECT"))
        await other.publish("news.a", "zero")
        await eventually(lambda: lines_of(feed)[-1].endswith("zero"))
        [peer] = broker._inner._udp_driver.machine.peers.values()
        assert peer.link.statistics().timeout == 0.1
        await pilot.click("#acks")
        for text in ("one", "two"):
            await other.publish("news.a", text)
            await eventually(lambda text=text: lines_of(feed)[-1].endswith(text))
        await eventually(lambda: count_packets(pilot.app, "← DATA", "again") > 4)
        assert count_packets(pilot.app, "→ ACK", "withheld")
        await pilot.press("ctrl+t")
        await eventually(lambda: peer.link.sender.is_acknowledged)
        assert lines_of(feed)[1:] == [
            f"{other.id[:6]} #{sequence} news.a: {text}"
            for sequence, text in enumerate(("zero", "one", "two"), start=1)
        ]


@under_asyncio
async def test_an_idle_link_adds_nothing_to_the_transcript():
    async with open_broker() as broker, open_console(broker) as (pilot, _):
        packets = pilot.app.query_one("#packets")
        [peer] = broker._inner._udp_driver.machine.peers.values()

        async def wait_for_a_probe():
            heard_at = peer.link.heard_at
            await eventually(lambda: peer.link.heard_at > heard_at)
            await pilot.pause(0.1)

        await wait_for_a_probe()
        before = lines_of(packets)
        await wait_for_a_probe()
        assert lines_of(packets) == before
        assert "idle ACKs not shown" in packets.border_subtitle


@under_asyncio
async def test_the_brokers_side_lists_subscribers_and_can_withhold_too():
    settings = UdpSettings(arq="go-back-n", resend_timeout=0.1)
    async with (
        open_broker() as broker,
        BrokerConsole(broker).run_test(size=SIZE) as pilot,
        aio.connect(broker.udp_url, udp_settings=settings) as client,
        client.subscribe("news.>") as messages,
    ):
        table = pilot.app.query_one(DataTable)
        await pilot.click("#acks")
        await client.publish("news.a", "once")
        await eventually(lambda: count_packets(pilot.app, "←", "DATA", "again") > 2)
        await pilot.click("#acks")
        await client.publish("news.a", "next")
        assert [(await messages.receive()).payload for _ in range(2)] == ["once", "next"]
        row = [client.id[:6], "news.>", "2"]
        await eventually(lambda: table.row_count and list(map(str, table.get_row_at(0))) == row)
