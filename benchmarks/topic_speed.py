"""Topics beside NATS and ZeroMQ. A rate counts deliveries.

The broker and each client are processes. On `file:` the first of the clients hosts the broker.
"""

from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from statistics import median

from figures import Side, Turns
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
from topic_client import CORE_ON, OURS_ON

CLIENT = Path(__file__).with_name("topic_client.py")
ZMQ_CLIENT = Path(__file__).with_name("zmq_client.py")


@contextmanager
def run_topic_server(scheme):
    """Gives the server, or `None` if there is none, and the URL."""
    [address] = free_addresses(1)
    if scheme == "file":
        with new_folder() as folder:
            yield None, f"file:{folder}"
    elif scheme.endswith("nats"):
        host, _, port = address.partition(":")
        with run_listener(address, "nats-server", "--addr", host, "--port", port) as server:
            yield server, f"{scheme}://{address}"
    else:
        with run_broker("--memory", *(("--udp", address) if scheme == "udp" else ())) as server:
            yield server, f"{scheme}://{address if scheme == 'udp' else server.address}"


def measure_flood(
    scheme="tcp", count=1_000_000, subscribers=1, manner="", topics=1, bystanders=None
):
    with ExitStack() as stack:
        server, url = stack.enter_context(run_topic_server(scheme))

        def client(role, count):
            return stack.enter_context(run_python(CLIENT, role, url, count, topics))

        if bystanders:
            client(*bystanders)
        clients = [client(f"{manner}subscriber", count) for _ in range(subscribers)]
        clients.append(client(f"{manner}publisher", count))
        start, wait = partial(clients[-1].tell, "go"), when_all_say("done", clients)
        programs = [server, *clients] if server else clients
        return time_work(programs, start, wait, count * subscribers, has_server=bool(server))


def measure_zmq_flood(count=1_000_000):
    inlet, outlet = free_addresses(2)
    with (
        run_python(ZMQ_CLIENT, "proxy", inlet, outlet) as proxy,
        run_python(ZMQ_CLIENT, "subscriber", outlet, count) as subscriber,
        run_python(ZMQ_CLIENT, "publisher", inlet, count) as publisher,
    ):
        start, wait = partial(publisher.tell, "go"), when_all_say("done", [subscriber, publisher])
        return time_work([proxy, subscriber, publisher], start, wait, count, has_server=True)


measure_spread = partial(measure_flood, count=400_000, manner="spread_")
"""The publisher takes the topics in turn, and the subscriber has a subscription for each."""


@contextmanager
def open_askers(scheme, count=500, askers=1, manner=""):
    """Gives a function that times so many requests of each, and their replies."""
    with ExitStack() as stack:
        server, url = stack.enter_context(run_topic_server(scheme))
        echo, *pingers = (
            stack.enter_context(run_python(CLIENT, manner + role, url, count))
            for role in ["echo"] + ["pinger"] * askers
        )
        yield partial(time_pingers, [server, echo] if server else [echo], pingers, count)


def measure_concurrent_requests(scheme):
    with open_askers(scheme, askers=16) as measure:
        return measure()


def time_pingers(others, pingers, count):
    reports = []

    def wait():
        reports.extend(pinger.next_event("done") for pinger in pingers)
        return max(report["at"] for report in reports)

    figures = time_work(
        [*others, *pingers], telling_all(pingers), wait, count * len(pingers), has_server=True
    )
    return figures | {
        "trip": median(report["median"] for report in reports) * 1e3,
        "slow": median(report["slow"] for report in reports) * 1e3,
    }


def nats(measure, **work):
    return Side(partial(measure, "nats", **work), "nats-server", "nats")


_REQUESTS = Turns(open_askers, ("tcp", "nats", f"{OURS_ON}nats"))
_PLAIN_TRIPS = Turns(partial(open_askers, manner="plain_"), ("tcp", "file", "nats"))
SIDES = {
    "topics": Side(measure_flood),
    "topics, file": Side(partial(measure_flood, "file")),
    "ZeroMQ": Side(measure_zmq_flood, module="zmq"),
    "NATS": nats(measure_flood),
    "topics, many": Side(partial(measure_flood, count=4_000_000, manner="batch_")),
    "topics on NATS": Side(partial(measure_flood, f"{OURS_ON}nats", count=200_000)),
    "nats-core": Side(
        partial(measure_flood, f"{CORE_ON}nats", count=200_000), "nats-server", "nats.client uvloop"
    ),
    "topics, UDP": Side(partial(measure_flood, "udp")),
    "topics to 8": Side(partial(measure_flood, count=300_000, subscribers=8)),
    "NATS to 8": nats(measure_flood, count=300_000, subscribers=8),
    "10 topics": Side(partial(measure_spread, topics=10)),
    "100 topics": Side(partial(measure_spread, topics=100)),
    "NATS, 100 topics": nats(measure_spread, topics=100),
    "1,000 topics": Side(partial(measure_spread, topics=1000)),
    "NATS, 1,000 topics": nats(measure_spread, topics=1000),
    "requests": Side(partial(_REQUESTS.measure, "tcp")),
    "NATS requests": nats(_REQUESTS.measure),
    "requests on NATS": Side(partial(_REQUESTS.measure, f"{OURS_ON}nats")),
    "plain trip, tcp": Side(partial(_PLAIN_TRIPS.measure, "tcp")),
    "plain trip, file": Side(partial(_PLAIN_TRIPS.measure, "file")),
    "NATS plain trip": nats(_PLAIN_TRIPS.measure),
    "requests of 16": Side(partial(measure_concurrent_requests, "tcp")),
    "NATS requests of 16": nats(measure_concurrent_requests),
    **{
        f"{size:,} {kind}": Side(partial(measure_flood, bystanders=(kind, size)))
        for kind, least in (("subscriptions", 1000), ("connections", 500))
        for size in (least, 10 * least)
    },
}
