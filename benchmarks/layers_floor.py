"""A request's round trip through all our layers but the topics' own.

Three real nodes pass a checked `Publish` along, and wake an application's task at either end.
Nothing is matched, numbered, credited, kept for a resend or checked for repeats.
"""

import math
import sys
from collections import deque

import trio
from numbering import tell
from topic_client import time_trips

from walkinghead import Address, open_node
from walkinghead._core.events import Stirred
from walkinghead.broker._machines.messages import CHANNEL, MESSAGES
from walkinghead.broker._machines.topics.bundle import Bundle
from walkinghead.broker._machines.topics.messages import Publish


class Station:
    """A component of a node. With two peers it relays, and with one it receives."""

    deadline = math.inf

    def __init__(self, node):
        self._node, self._machine, self._inbox = node, node._machine, deque()
        self._machine.attach(self)
        self._machine.channels[CHANNEL] = self

    def handle_peer(self, peer, now):
        self._machine.out.emit(Stirred(self))

    def handle_message(self, peer, data, now):
        message = MESSAGES.decode(data)[0]
        for other in self._machine.peers.by_name:
            if other != peer:
                self._machine.send(other, CHANNEL, 0, MESSAGES.encode(message))
                return
        self._inbox.append(message)
        self._machine.out.emit(Stirred(self))

    async def dial(self, address):
        self._machine.want(self, [Address.parse(address)], trio.current_time())
        self._node._driver.settle()
        await self._node._sleepers.wait_on(self, lambda: self._machine.peers.by_name)

    async def exchange(self, payload):
        """Sends it, if there is one, and returns the next that arrives."""
        if payload:
            [relay], message = self._machine.peers.by_name, Publish(1, ("t",), Bundle(payload))
            self._machine.send(relay, CHANNEL, 0, MESSAGES.encode(message))
            self._node._driver.carry_out()
        await self._node._sleepers.wait_on(self, lambda: self._inbox)
        return self._inbox.popleft().payloads.data


async def main(role, address, count):
    async with open_node("127.0.0.1:0" if role == "relay" else None) as node:
        station, payload = Station(node), None
        if role == "relay":
            tell("ready", address=str(node.address))
            await trio.sleep_forever()
        await station.dial(address)
        if role == "pinger":
            await time_trips(station.exchange, int(count))
            return
        tell("ready")
        while True:
            payload = await station.exchange(payload)


if __name__ == "__main__":
    trio.run(main, *sys.argv[1:])
