"""Groups beside PySyncObj: three processes, of which a follower sends.

A flood gives the rate, and lone messages the round trip to their sender. Failover is from SIGKILL
of the leader until both survivors deliver the next message.

Our own orders are closer than the machine's swings, so they take turns at short floods.
"""

import time
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from statistics import mean

from figures import Side
from numbering import PAYLOADS
from processes import Program, free_addresses, start_python, time_work, when_all_say

MEMBER = Path(__file__).with_name("group_member.py")
PINGS = 500
ORDERS, TURNS, SHORT_FLOOD = ("total", "fifo", "causal"), 10, 3 * len(PAYLOADS)


@contextmanager
def run_members(side, lots="1"):
    """The leader comes last."""
    everybody = free_addresses(3)
    with ExitStack() as stack:
        started = [
            stack.enter_context(start_python(MEMBER, side, lots, at, *everybody))
            for at in everybody
        ]
        yield sorted(map(Program, started), key=lambda member: member.ready["leads"])


def time_flood(members, count):
    start = partial(members[0].tell, f"flood {count}")
    return time_work(members, start, when_all_say("delivered", members), count)


def measure_orders():
    lots, floods = ",".join([str(SHORT_FLOOD)] * TURNS), {order: [] for order in ORDERS}
    with ExitStack() as stack:
        groups = {order: stack.enter_context(run_members(order, lots)) for order in ORDERS}
        for turn in range(TURNS):
            for order in ORDERS[:: -1 if turn % 2 else 1]:
                floods[order].append(time_flood(groups[order], SHORT_FLOOD))
    return {
        order: {figure: mean(flood[figure] for flood in each) for figure in each[0]}
        for order, each in floods.items()
    }


def take_order(unclaimed, order):
    """One measurement serves all the orders of a round."""
    if order not in unclaimed:
        unclaimed.update(measure_orders())
    return unclaimed.pop(order)


def measure(side, count=300_000):
    with run_members(side, f"{count},{PINGS},1") as members:
        sender, _, leader = members
        wait = when_all_say("delivered", members)
        figures = time_flood(members, count)
        sender.tell(f"ping {PINGS}")
        wait()
        trip = sender.next_event("trips")["median"]
        leader.process.kill()
        killed_at = time.monotonic()
        leader.process.wait()
        sender.tell("ping 1")
        failover = when_all_say("delivered", members[:-1])() - killed_at
        return figures | {"trip": trip * 1e3, "failover": failover}


_UNCLAIMED = {}
SIDES = {
    "total": Side(partial(measure, "total")),
    "PySyncObj": Side(partial(measure, "pysyncobj", 20_000), module="pysyncobj"),
    "PySyncObj, unbatched": Side(partial(measure, "unbatched", 2000), module="pysyncobj"),
    **{f"{order}, in turns": Side(partial(take_order, _UNCLAIMED, order)) for order in ORDERS},
}
