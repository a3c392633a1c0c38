"""A request's round trip on our nodes, through topics that promise nothing.

It does only what any request must: pack the payload, name a topic for the reply, check and match
the topics, and hand the application a message. Nothing is credited, confirmed, kept for a resend
or checked for repeats or gaps, and there are no sessions, runs or buffers.
"""

import math
import sys
from collections import deque

import trio
from numbering import tell
from topic_client import time_trips

from walkinghead import Address, Limits, open_node
from walkinghead._core.events import Stirred
from walkinghead._core.payloads import Payloads
from walkinghead.broker._machines.messages import CHANNEL, MESSAGES
from walkinghead.broker._machines.topics.bundle import Bundle
from walkinghead.broker._machines.topics.messages import Batch, Change, Publish
from walkinghead.broker._machines.topics.patterns import PatternIndex, check_topic
from walkinghead.broker._message import Origin, PackedMessage

LIMITS = Limits()
ASKED, INBOX = "bench.ask", "_reply.0123456789abcdef"


class Component:
    deadline = math.inf

    def __init__(self, node):
        self._node, self._machine = node, node._machine
        self._machine.attach(self)
        self._machine.channels[CHANNEL] = self

    def handle_peer(self, peer, now):
        self._machine.out.emit(Stirred(self))


class Relay(Component):
    def __init__(self, node):
        super().__init__(node)
        self._index = PatternIndex()

    def handle_message(self, peer, data, now):
        run = MESSAGES.decode(data)[0]
        if type(run) is Change:
            self._index.add(*run.add, peer)
            return
        check_topic(run.topics[0], LIMITS.name_bytes)
        if run.reply_to:
            check_topic(run.reply_to, LIMITS.name_bytes)
        batch = Batch(peer, run.first, (), run.topics, run.payloads, run.reply_to)
        for subscriber in self._index.match(run.topics[0]):
            self._machine.send(subscriber, CHANNEL, 0, MESSAGES.encode(batch))


class Client(Component):
    def __init__(self, node):
        super().__init__(node)
        self._payloads, self._inbox, self._last = Payloads(LIMITS), deque(), 0

    def handle_message(self, peer, data, now):
        self._inbox.append(MESSAGES.decode(data)[0])
        self._machine.out.emit(Stirred(self))

    async def subscribe(self, address, pattern):
        self._machine.want(self, [Address.parse(address)], trio.current_time())
        self._node._driver.settle()
        await self._node._sleepers.wait_on(self, lambda: self._machine.peers.by_name)
        [self._relay] = self._machine.peers.by_name
        self._machine.send(self._relay, CHANNEL, 0, MESSAGES.encode(Change(1, (pattern,))))
        self._node._driver.settle()
        await trio.sleep(0.2)  # Nothing confirms it.

    async def publish(self, topic, payload, reply_to=""):
        await self._node._driver.pump.pace.checkpoint()
        self._last += 1
        run = Publish(self._last, (topic,), Bundle(self._payloads.pack_flat(payload)), reply_to)
        self._machine.send(self._relay, CHANNEL, 0, MESSAGES.encode(run))
        self._node._driver.carry_out()

    async def receive(self):
        await self._node._sleepers.wait_on(self, lambda: self._inbox)
        batch = self._inbox.popleft()
        origin = Origin(self, self._payloads.unpack, batch.publisher, batch.reply_to)
        return PackedMessage(origin, batch.topics[0], batch.first, batch.payloads.data)

    async def ask(self, payload):
        await self.publish(ASKED, payload, f"{INBOX}.{self._last:x}")
        return (await self.receive()).payload


async def main(role, address, count):
    async with open_node("127.0.0.1:0" if role == "relay" else None) as node:
        if role == "relay":
            Relay(node)
            tell("ready", address=str(node.address))
            await trio.sleep_forever()
        client = Client(node)
        await client.subscribe(address, ASKED if role == "echo" else f"{INBOX}.*")
        if role == "pinger":
            await time_trips(client.ask, int(count))
            return
        tell("ready")
        while True:
            request = await client.receive()
            await client.publish(request._origin.reply_to, request.payload)


if __name__ == "__main__":
    trio.run(main, *sys.argv[1:])
