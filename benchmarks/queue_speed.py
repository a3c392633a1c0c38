"""A durable queue beside JetStream and Redis Streams.

A server, a producer and a consumer are three processes. The clock runs until the server has the
last acknowledgement.
"""

from contextlib import contextmanager
from functools import partial
from pathlib import Path

from figures import Side
from numbering import PAYLOADS
from processes import (
    free_addresses,
    new_folder,
    run_broker,
    run_listener,
    run_python,
    telling_all,
    time_work,
    when_all_say,
)

CLIENT = Path(__file__).with_name("queue_client.py")


@contextmanager
def run_queue_server(side, *flags):
    [address] = free_addresses(1)
    host, _, port = address.partition(":")
    durably = ["--appendonly", "yes", "--appendfsync", "always", "--save", ""]
    peers = {
        "jetstream": ["nats-server", "--addr", host, "--port", port, "--jetstream", "--store_dir"],
        "redis": ["redis-server", "--bind", host, "--port", port, *durably, "--dir"],
    }
    with (
        new_folder() as folder,
        run_listener(address, *peers[side], folder)
        if side in peers
        else run_broker("--data", folder, *flags) as server,
    ):
        yield server


def pass_through(side, server, count, client=CLIENT):
    with (
        run_python(client, side, "consumer", server.address, count) as consumer,
        run_python(client, side, "producer", server.address, count) as producer,
    ):
        wait = when_all_say("done", [producer, consumer])
        return time_work(
            [server, producer, consumer],
            telling_all([consumer, producer]),
            wait,
            count,
            has_server=True,
        )


def measure(side, count):
    with run_queue_server(side) as server:
        return pass_through(side, server, count)


def measure_on_jetstream(side, count=50_000):
    with run_queue_server("jetstream") as server:
        return pass_through(side, server, count)


def measure_behind(backlog, count=200_000):
    """The queue stays as long as it began, so each message waits behind that many."""
    with run_queue_server("walkinghead", "--capacity", 10**8) as server:
        with run_python(CLIENT, "walkinghead", "producer", server.address, backlog) as filler:
            filler.tell("go")
            filler.next_event("done")
        return pass_through("walkinghead", server, count)


SIDES = {
    "queue": Side(partial(measure, "walkinghead", 200_000)),
    "JetStream": Side(partial(measure, "jetstream", 50_000), "nats-server", "nats"),
    "queue on JetStream": Side(partial(measure_on_jetstream, "ours+jetstream")),
    "JetStream, uvloop": Side(
        partial(measure_on_jetstream, "jetstream+uvloop"), "nats-server", "nats uvloop"
    ),
    "Redis Streams": Side(partial(measure, "redis", 200_000), "redis-server", "redis"),
    # Whole cycles of the payloads, so that those which follow are in step.
    "100,070 waiting": Side(partial(measure_behind, 10 * len(PAYLOADS))),
    "1,000,700 waiting": Side(partial(measure_behind, 100 * len(PAYLOADS))),
}
