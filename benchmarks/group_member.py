"""One of the three processes of group_speed.py, on walkinghead or on PySyncObj.

It says `ready` once all three are together, and then obeys one order at a time from its input.
"""

import statistics
import sys
import time

from numbering import Tally, numbered, tell


def run_walkinghead(order, address, everybody):
    import trio

    from walkinghead import open_node
    from walkinghead.group import Message, open_group

    tally, waiting = Tally(), []

    async def read(group):
        async for event in group:
            if isinstance(event, Message):
                tally.add(event.payload)
                if waiting:
                    waiting.pop().set()

    async def round_trip(group, *, last):
        began = time.perf_counter()
        waiting.append(delivered := trio.Event())
        await group.send(numbered(tally.count, last=last))
        await delivered.wait()
        return time.perf_counter() - began

    async def main():
        async with (
            open_node(address) as node,
            open_group(node, "speed", join=everybody, order=order) as group,
            trio.open_nursery() as nursery,
        ):
            nursery.start_soon(read, group)
            while group.statistics().voters < 3:  # noqa: ASYNC110 - no event tells of this
                await trio.sleep(0.05)
            tell("ready", address=address, leads=group.is_leader)
            while line := await trio.to_thread.run_sync(sys.stdin.readline):
                verb, count = line.split()
                first, last = tally.count, tally.count + int(count) - 1
                if verb == "flood":
                    for number in range(first, last + 1):
                        await group.send(numbered(number, last=number == last))
                else:
                    trips = [
                        await round_trip(group, last=n == last) for n in range(first, last + 1)
                    ]
                    tell("trips", median=statistics.median(trips))

    trio.run(main)


def run_pysyncobj(address, everybody):
    from pysyncobj import SyncObj, SyncObjConf, SyncObjException, replicated

    tally = Tally()

    class Replica(SyncObj):
        @replicated
        def add(self, payload):
            tally.add(payload)

    timers = SyncObjConf(appendEntriesPeriod=0.002, autoTickPeriod=0.001, commandsQueueSize=10**6)
    replica = Replica(address, [other for other in everybody if other != address], timers)
    while not (replica.isReady() and replica.getStatus()["leader"]):
        time.sleep(0.05)
    tell("ready", address=address, leads=str(replica.getStatus()["leader"]) == address)

    def round_trip(*, last):
        began, number = time.perf_counter(), tally.count
        while tally.count == number:
            try:
                replica.add(numbered(number, last=last), sync=True)
            except SyncObjException:
                time.sleep(0.01)  # It does not send again by itself after a failover.
        return time.perf_counter() - began

    for verb, count in map(str.split, sys.stdin):
        numbers = range(tally.count, tally.count + int(count))
        if verb == "flood":
            for number in numbers:
                replica.add(numbered(number, last=number == numbers[-1]))
        else:
            tell(
                "trips",
                median=statistics.median(round_trip(last=n == numbers[-1]) for n in numbers),
            )


if __name__ == "__main__":
    side, address, *everybody = sys.argv[1:]
    if side == "pysyncobj":
        run_pysyncobj(address, everybody)
    else:
        run_walkinghead(side, address, everybody)
