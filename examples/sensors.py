"""Sensors publish typed readings over UDP, and a monitor follows them all and asks for more.

Give it a broker's URL, such as that of `walkinghead broker --udp 127.0.0.1:1234`. With no URL it
starts a broker of its own.
"""

import os
import sys
from functools import partial

import attrs
import trio

from walkinghead import open_node
from walkinghead.broker import NoListenerError, connect, open_broker

ROOMS = {"hall": 18.0, "kitchen": 21.5}
ROUNDS = 3

reach = partial(connect, secret=os.environ.get("WALKINGHEAD_SECRET"))


@attrs.frozen
class Reading:
    celsius: float


async def run_sensor(url: str, room: str) -> None:
    async with reach(url) as client, client.subscribe(f"battery.{room}") as requests:
        for step in range(ROUNDS):
            await client.publish(f"temperature.{room}", Reading(ROOMS[room] + step / 2))
            await trio.sleep(0.1)
        async for request in requests:
            await request.reply("87%")


def report_gap(missed: int | None) -> None:
    print("the broker restarted" if missed is None else f"missed {missed} readings")


async def monitor(url: str) -> None:
    async with (
        reach(url) as client,
        client.subscribe("temperature.*", payload_type=Reading, on_gap=report_gap) as readings,
        trio.open_nursery() as sensors,
    ):
        for room in ROOMS:  # In real life each is a program of its own.
            sensors.start_soon(run_sensor, url, room)
        for _ in range(ROUNDS * len(ROOMS)):
            message = await readings.receive()
            print(f"{message.topic} #{message.sequence}: {message.payload.celsius} C")
        for room in (*ROOMS, "attic"):
            try:
                with trio.fail_after(10):
                    reply = await client.request(f"battery.{room}", None)
                print(f"battery in the {room}: {reply.payload}")
            except NoListenerError as error:
                print(error)
        sensors.cancel_scope.cancel()


async def main() -> None:
    if sys.argv[1:]:
        await monitor(sys.argv[1])
        return
    async with open_node() as node, open_broker(node, data=None, udp="127.0.0.1:0") as broker:
        await monitor(broker.udp_url)


if __name__ == "__main__":
    trio.run(main)
