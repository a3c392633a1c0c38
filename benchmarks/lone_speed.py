"""Calls that are made one at a time, each of which waits for its answer, beside huey and Redis.

Every side is blocking code, and syncs each write before it answers. On `tcp://` the broker is a
process of its own. On `file:` the first of the programs hosts it, as in an application.
"""

from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

from figures import Side, Turns
from processes import new_folder, run_python, telling_all, time_work, when_all_say
from queue_speed import run_queue_server

CLIENT = Path(__file__).with_name("lone_client.py")
OURS = "tcp", "file"
JOB_SENDERS = 4


@contextmanager
def open_url(scheme):
    """Gives a URL, and the servers that it needs."""
    if scheme in ("file", "huey"):
        with new_folder() as folder:
            yield f"{scheme}:{folder}", []
    else:
        with run_queue_server(scheme) as server:
            yield f"{scheme}://{server.address}", [server]


@contextmanager
def open_callers(role, callers, count, scheme):
    """Gives a function that times so many calls of each."""
    with ExitStack() as stack:
        url, servers = stack.enter_context(open_url(scheme))
        programs = [
            stack.enter_context(run_python(CLIENT, role, url, count)) for _ in range(callers)
        ]
        start, wait, turns = telling_all(programs), when_all_say("done", programs), []

        def take_turn():
            turns.append(time_work([*servers, *programs], start, wait, count * callers))
            return turns[-1]

        yield take_turn
        if role == "send":
            programs[0].tell("count")
            if programs[0].next_event("counted")["count"] != len(turns) * count * callers:
                raise SystemExit("the queue does not hold what was sent")


@contextmanager
def open_seldom_caller(scheme, count=20):
    """Gives a function that times calls which each follow a pause."""
    with open_url(scheme) as (url, _), run_python(CLIENT, "seldom", url, count) as caller:

        def take_turn():
            caller.tell("go")
            return {"trip": caller.next_event("done")["median"] * 1e3}

        yield take_turn


def measure_jobs(scheme, threads, count=1000):
    """The clock runs until the last job has been run."""
    total = count * JOB_SENDERS
    with ExitStack() as stack:
        url, servers = stack.enter_context(open_url(scheme))
        worker = stack.enter_context(run_python(CLIENT, "worker", url, total, JOB_SENDERS, threads))
        senders = [
            stack.enter_context(run_python(CLIENT, "enqueue", url, count))
            for _ in range(JOB_SENDERS)
        ]
        wait = when_all_say("done", [worker])
        return time_work([*servers, worker, *senders], telling_all(senders), wait, total)


def sides_of(work, peer, measure):
    needs = {"module": peer, "program": "redis-server" if peer == "redis" else ""}
    return {f"{work}, {scheme}": Side(partial(measure, scheme)) for scheme in OURS} | {
        f"{peer}, {work}": Side(partial(measure, peer), **needs)
    }


def in_turns(work, peer, *how):
    return sides_of(work, peer, Turns(partial(open_callers, *how), (*OURS, peer)).measure)


SIDES = {
    **in_turns("1 sender", "huey", "send", 1, 300),
    **in_turns("8 senders", "huey", "send", 8, 250),
    **sides_of("after a pause", "huey", Turns(open_seldom_caller, (*OURS, "huey")).measure),
    **sides_of("jobs", "huey", partial(measure_jobs, threads=1)),
    **sides_of("jobs, 8 threads", "huey", partial(measure_jobs, threads=8)),
    **in_turns("get", "redis", "get", 1, 1000),
    **in_turns("put", "redis", "put", 1, 300),
}
