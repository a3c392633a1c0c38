"""Topics and a durable queue, with both clients on `aio` or on `blocking`."""

from functools import partial
from pathlib import Path

from figures import Side
from processes import run_python, time_work, when_all_say
from queue_speed import pass_through, run_queue_server
from topic_speed import run_topic_server

CLIENT = Path(__file__).with_name("face_client.py")


def measure_topic(face, count=1_000_000):
    with (
        run_topic_server("tcp") as (server, url),
        run_python(CLIENT, face, "subscriber", url, count) as subscriber,
        run_python(CLIENT, face, "publisher", url, count) as publisher,
    ):
        start, wait = partial(publisher.tell, "go"), when_all_say("done", [subscriber, publisher])
        return time_work([server, subscriber, publisher], start, wait, count, has_server=True)


def measure_queue(face, count=200_000):
    with run_queue_server("walkinghead") as server:
        return pass_through(face, server, count, CLIENT)


SIDES = {
    f"{work}, {face}": Side(partial(measure, face))
    for work, measure in (("topics", measure_topic), ("queue", measure_queue))
    for face in ("aio", "blocking")
}
