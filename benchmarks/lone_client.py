"""One blocking program of lone_speed.py, on walkinghead, huey or Redis.

Each makes one call at a time, and waits for its answer. It says `ready`, and then does one turn of
`count` calls for each line of its input. A worker says `done` when it has run `count` jobs.
"""

import itertools
import sys
import time
from collections import Counter
from statistics import median

from numbering import PAYLOADS, payloads, tell

KEYS = [f"key.{number}" for number in range(1000)]
PAUSE = 0.05


def take_turns(call, count, count_stored=None):
    """The line `count` asks how many messages the queue holds."""
    tell("ready")
    for line in sys.stdin:
        if line == "count\n":
            tell("counted", count=count_stored())
            continue
        for payload in payloads(count):
            call(payload)
        tell("done", at=time.monotonic())


def time_after_pauses(call, count):
    """Each call comes after a pause, as in a web app that is not busy."""
    tell("ready")
    for _ in sys.stdin:
        times = []
        for payload in payloads(count):
            time.sleep(PAUSE)
            began = time.perf_counter()
            call(payload)
            times.append(time.perf_counter() - began)
        tell("done", median=median(times))


def use_store(role, put, get, count):
    values = dict(zip(KEYS, PAYLOADS, strict=False))
    for key, value in values.items():
        put(key, value)
    keys = itertools.cycle(KEYS)

    def check_next(_):
        if get(key := next(keys)) != values[key]:
            raise SystemExit(f"{key} has the wrong value")

    take_turns(check_next if role == "get" else lambda value: put(next(keys), value), count)


class JobTally:
    """Checks that each of the senders' payloads is run once for each sender, in any order."""

    def __init__(self, count, senders):
        self._expected, self._count = Counter([*payloads(count // senders)] * senders), count
        self._seen, self._numbers = [], itertools.count(1)

    def add(self, payload):
        self._seen.append(payload)
        if next(self._numbers) == self._count:
            ended_at = time.monotonic()
            tell("done" if Counter(self._seen) == self._expected else "wrong", at=ended_at)


def run_walkinghead(role, url, count, senders=1, threads=1):
    from walkinghead import blocking

    def count_stored():
        return sum(queue.messages for queue in client.list_queues())

    with blocking.connect(url) as client:
        if role == "send":
            with client.open_producer("jobs") as producer:
                take_turns(lambda each: producer.send(each).wait_stored(), count, count_stored)
        elif role == "enqueue":
            take_turns(lambda each: client.enqueue("jobs", each), count)
        elif role == "seldom":
            time_after_pauses(lambda each: client.enqueue("jobs", each), count)
        elif role == "worker":
            tally = JobTally(count, senders)
            with client.open_worker(
                "jobs", lambda job: tally.add(job.payload), concurrency=threads
            ):
                take_turns(None, 0)
        else:
            with client.open_store("cache") as store:
                use_store(role, store.put, lambda key: store.get(key).value, count)


def run_huey(role, url, count, senders=1, threads=1):
    import huey

    queue = huey.SqliteHuey(filename=f"{url.removeprefix('huey:')}/huey.db", fsync=True, timeout=60)
    tally = JobTally(count, senders)
    job = queue.task(name="job")(lambda payload: tally.add(payload))
    if role == "worker":
        # By default an idle consumer polls ever more seldom, and that wait would be measured.
        polling = {"initial_delay": 0.001, "max_delay": 0.001}
        queue.create_consumer(workers=threads, periodic=False, **polling).start()
        take_turns(None, 0)
    elif role == "seldom":
        time_after_pauses(job, count)
    else:
        take_turns(job, count, queue.pending_count)


def run_redis(role, url, count):
    import redis

    client = redis.Redis.from_url(url)
    use_store(role, client.set, client.get, count)


if __name__ == "__main__":
    role, url, *numbers = sys.argv[1:]
    runs = {"huey": run_huey, "redis": run_redis}
    runs.get(url.partition(":")[0], run_walkinghead)(role, url, *map(int, numbers))
