"""What the queue's simulation does with options, requests about jobs, a schedule and the clock."""

from collections.abc import Callable
from functools import partial
from random import Random

from ..._core.packing import pack_value
from ...broker._machines.client.consumer import PLAIN_NACK, ConsumerMachine, Nack
from ...broker._machines.client.requests import Request
from ...broker._machines.protocol import jobs
from ...broker._machines.protocol.options import NO_OPTIONS, JobOptions
from ...broker._machines.protocol.outcomes import Outcome
from .._checkers.job import TickChecker
from .._checkers.queue import QueueChecker
from .._checkers.violation import Violation
from .broker_cluster import BrokerCluster, SimulatedClient
from .nemesis import Fault

TICKS, TICK_SECONDS = "ticks", 2
MAX_CLOCK_STEP = 20.0
CALM_SECONDS = 4 * TICK_SECONDS


def draw_options(rng: Random, wall_clock: float) -> JobOptions:
    """Few keys and unique texts are used, so that they meet."""

    def sometimes(share: float, draw: Callable[[], int]) -> int:
        return draw() if rng.random() < share else 0

    delay_ms = sometimes(0.25, lambda: int(10 ** rng.uniform(0, 4.3)))
    return JobOptions(
        headers=b"NATS/1.0\r\nA: b\r\n\r\n" * (rng.random() < 0.2),
        delay_ms=delay_ms,
        at_ms=sometimes(
            0.1 * (not delay_ms), lambda: int(1000 * (wall_clock + rng.uniform(-2, 9)))
        ),
        expires_ms=sometimes(0.15, lambda: int(10 ** rng.uniform(1, 4))),
        priority=sometimes(0.3, lambda: rng.randint(-2, 2)),
        key=bytes([rng.randrange(3)]) * (rng.random() < 0.4),
        unique=bytes([rng.randrange(3)]) * (rng.random() < 0.25),
    )


class JobWorkload:
    """Its choices come from a generator of its own. Some runs use no options at all."""

    def __init__(self, seed: int, cluster: BrokerCluster, checker: QueueChecker) -> None:
        self._rng, self._cluster, self._checker = Random(f"jobs {seed}"), cluster, checker
        self._world = cluster.world
        self._share = self._rng.choice((0, 0.3, 1, 1))
        self._ticks = TickChecker(TICK_SECONDS)
        self._latest_time = cluster.wall_clock()
        self._ticker: SimulatedClient | None = None

    def options(self) -> JobOptions:
        has_options = self._rng.random() < self._share
        return draw_options(self._rng, self._cluster.wall_clock()) if has_options else NO_OPTIONS

    def nack(self) -> Nack:
        has_details = self._rng.random() < self._share / 2
        return Nack("a reason", self._rng.uniform(0, 4)) if has_details else PLAIN_NACK

    def start(self, queues: tuple[str, ...], duration: float) -> dict[str, Fault]:
        """Begin to make requests, and return the faults that go with them."""
        if not self._share:
            return {}
        self._start_schedule()
        self._world.repeat(0.5, self._world.now + duration, partial(self._ask_something, queues))
        self._world.repeat(7, self._world.now + duration, self._step_clock)
        return {"a step of the wall clock": self._step_clock}

    def finish(self) -> None:
        """Check that the schedule still ticks, now that the faults are over, and remove it."""
        if (ticker := self._ticker) is None:
            return
        self._world.run(max(0, self._latest_time - self._cluster.wall_clock()) + 2 * MAX_CLOCK_STEP)
        start = self._cluster.wall_clock()
        self._world.run(CALM_SECONDS)
        end = self._cluster.wall_clock()
        request = self._send(ticker, partial(jobs.DeleteSchedule, name=TICKS))
        broker = self._cluster.broker.machine
        self._world.run(300, until=lambda: bool(request.done) and not broker.statistics().messages)
        self._ticks.expect_jobs(start, end)
        ticker.crash()

    def _start_schedule(self) -> None:
        """Its client is in no fault's reach, but is affected by the broker's crashes."""
        self._ticker = ticker = self._cluster.start_client(is_bystander=True)
        spec = jobs.ScheduleSpec(
            TICKS, TICKS, pack_value(None), f"*/{TICK_SECONDS} * * * * *", "UTC"
        )
        consumer = ConsumerMachine(
            queue=TICKS,
            prefetch=None,
            ack_deadline=30,
            client=ticker.machine,
            limits=self._cluster.limits,
            now=ticker.host.clock(),
        )
        request = self._send(ticker, partial(jobs.PutSchedule, spec=spec))

        def read_ticks(now: float) -> None:
            nonlocal request
            if request.error:  # The disk was full.
                request = Request(ticker.machine, partial(jobs.PutSchedule, spec=spec))
                self._world.after(1, partial(ticker.step, partial(ticker.machine.add, request)))
            if consumer.is_idle:
                consumer.want(now)
            while consumer.buffer:
                received = consumer.take(now)
                self._ticks.taken(received.sequence, received.origin[-1] / 1000)
                self._world.counts["tick"] += 1
                consumer.ack(received, now)

        ticker.after_each_step = read_ticks

    def _step_clock(self) -> bool:
        self._latest_time = max(self._latest_time, self._cluster.wall_clock())
        self._checker.jobs.read_clock()
        self._cluster.wall_offset += self._rng.uniform(-MAX_CLOCK_STEP, MAX_CLOCK_STEP)
        self._checker.jobs.read_clock()
        return True

    def _ask_something(self, queues: tuple[str, ...]) -> None:
        rng, client, histories = self._rng, self._cluster.any_client(), self._checker.histories
        stored = [pair for pair in self._checker.by_job_id.items() if histories[pair[1]].is_stored]
        kind = rng.choice(("get", "get", "cancel", "redrive", "peek", "configure"))
        if kind == "redrive":
            stored = [pair for pair in stored if histories[pair[1]].outcome == Outcome.DEAD]
        if kind == "configure":
            config = jobs.QueueConfig(
                max_attempts=rng.randint(0, 3), keep_results_ms=rng.choice((0, 500, 30_000))
            )
            self._send(client, partial(jobs.Configure, queue=rng.choice(queues), config=config))
        elif kind == "peek":
            self._send(client, partial(jobs.Peek, queue=rng.choice(queues), limit=20))
        elif stored:
            job_id, id_ = rng.choice(stored[-40:])
            history = histories[id_]
            if kind == "cancel":
                history.may_be_purged = True
                self._send(client, partial(jobs.Cancel, queue=history.queue, id=job_id))
            elif kind == "redrive":
                self._checker.may_repeat(id_)
                self._send(client, partial(jobs.Redrive, queue=history.queue, ids=(job_id,)))
            else:
                self._expect_found(client, job_id, history.queue)
            self._world.counts[kind] += 1

    def _expect_found(self, client: SimulatedClient, job_id: str, queue: str) -> None:
        request = self._send(client, partial(jobs.GetJob, queue=queue, id=job_id))

        def check() -> None:
            if request.done and not request.parts:
                self._checker.not_found(self._checker.by_job_id[job_id])
            elif any(getattr(part, "id", job_id) != job_id for part in request.parts):
                raise Violation("ids", f"the answer for {job_id} is {request.parts}")

        self._world.after(2, check)

    @staticmethod
    def _send(client: SimulatedClient, make_message: Callable[[int], object]) -> Request:
        request = Request(client.machine, make_message)
        client.step(partial(client.machine.add, request))
        return request
