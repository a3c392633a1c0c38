"""Groups beside PySyncObj: three processes, of which a follower sends.

A flood gives the rate, and lone messages the round trip to their sender. Failover is from SIGKILL
of the leader until both survivors deliver the next message.

Our own orders are closer than the machine's swings, so they take turns at short floods.
"""

import time
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

from figures import TURNS, Side, Turns
from numbering import PAYLOADS
from processes import Program, free_addresses, start_python, time_work, when_all_say

MEMBER = Path(__file__).with_name("group_member.py")
PINGS = 500
ORDERS, SHORT_FLOOD = ("total", "fifo", "causal"), 3 * len(PAYLOADS)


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


@contextmanager
def open_order(order):
    with run_members(order, ",".join([str(SHORT_FLOOD)] * TURNS)) as members:
        yield partial(time_flood, members, SHORT_FLOOD)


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


_ORDERS = Turns(open_order, ORDERS)
SIDES = {
    "total": Side(partial(measure, "total")),
    "PySyncObj": Side(partial(measure, "pysyncobj", 20_000), module="pysyncobj"),
    "PySyncObj, unbatched": Side(partial(measure, "unbatched", 2000), module="pysyncobj"),
    **{f"{order}, in turns": Side(partial(_ORDERS.measure, order)) for order in ORDERS},
}
