import math
import time
from contextlib import suppress

import pytest
import trio
import trio.testing

from walkinghead._runtime import flush_scheduler
from walkinghead._runtime.flush_scheduler import FlushScheduler
from walkinghead._runtime.lifetime import open_background


class Batcher:
    """A driver that writes what it has been given, at each flush."""

    def __init__(self, nursery):
        self.scheduler = FlushScheduler(self, nursery, time.perf_counter)
        self.waiting, self.writes, self.alarm = [], [], math.inf

    def flush(self, now):
        if now >= self.alarm:
            self.alarm = math.inf
            self.waiting.append(now)
        if self.waiting:
            self.writes.append(self.waiting)
            self.waiting, self.scheduler.wrote_at = [], now
        return self.alarm

    def drain(self):
        pass

    def read(self, *items):
        now = self.scheduler.now()
        self.waiting += items
        self.scheduler.after_read(now)

    def apply(self, item):
        self.waiting.append(item)
        if not self.scheduler.is_awake:
            self.scheduler.after_call()

    def send(self, item):
        if self.scheduler.expects_lone_send:
            self.waiting.append(item)
            self.scheduler.after_lone_send()
        else:
            self.apply(item)

    async def wait(self):
        self.scheduler.before_wait()
        await trio.sleep(0.001)


@pytest.fixture
async def batcher(nursery):
    batcher = Batcher(nursery)
    await trio.testing.wait_all_tasks_blocked()
    return batcher


async def test_lone_inputs_are_written_before_any_other_task_runs(batcher, autojump_clock):
    for count in (1, 2, 3):
        batcher.read("x")
        assert len(batcher.writes) == count
        await trio.sleep(0.001)


async def test_close_inputs_share_one_write_and_a_later_one_is_alone_again(batcher, autojump_clock):
    for item in "abcd":
        batcher.read(item)
    await trio.sleep(0.001)
    batcher.read("e")
    assert batcher.writes == [["a"], ["b", "c", "d"], ["e"]]


async def test_an_input_leaves_before_its_task_waits(batcher, autojump_clock):
    batcher.apply("x")
    assert not batcher.writes
    batcher.scheduler.before_wait()
    assert batcher.writes == [["x"]]
    await trio.sleep(1)
    assert batcher.writes == [["x"]]  # The timer does not write it again.


@pytest.mark.parametrize("prompt", [lambda batcher: batcher.scheduler.defer(), Batcher.read])
async def test_a_deadline_is_kept_whichever_way_it_moves(batcher, autojump_clock, prompt):
    for alarm in (9, 3, 5):
        batcher.alarm = alarm
        prompt(batcher)
        await trio.sleep(1)
    await trio.sleep(100)
    assert batcher.writes == [[5]]


async def test_a_wake_up_during_a_flush_brings_another(batcher, autojump_clock):
    flush = batcher.flush

    def wake_once(now):
        batcher.flush, deadline = flush, flush(now)
        batcher.waiting.append("late")
        batcher.scheduler.defer()
        return deadline

    batcher.flush = wake_once
    batcher.read("early")
    await trio.sleep(1)
    assert batcher.writes == [["early"], ["late"]]


@pytest.mark.parametrize(("delay", "max_writes"), [(math.inf, 2), (0, 100)])
async def test_a_burst_is_batched_for_a_bounded_time(
    batcher, autojump_clock, monkeypatch, delay, max_writes
):
    monkeypatch.setattr("walkinghead._runtime.yield_budget.SECONDS_BETWEEN_YIELDS", math.inf)
    monkeypatch.setattr(flush_scheduler, "MAX_BATCHING_DELAY", delay)
    batcher.scheduler.budget.restart()
    for item in range(64 * 100):
        batcher.waiting.append(item)
        batcher.scheduler.defer()
        await batcher.scheduler.budget.checkpoint()
    await trio.testing.wait_all_tasks_blocked()
    assert max_writes // 4 < len(batcher.writes) <= max_writes
    assert [item for write in batcher.writes for item in write] == list(range(64 * 100))


async def test_a_bug_in_a_callers_flush_stops_the_component(autojump_clock):
    async def run():
        async with open_background() as nursery:
            batcher = Batcher(nursery)
            await trio.sleep(1)
            batcher.alarm = None
            with suppress(TypeError):
                batcher.read()
            batcher.alarm = math.inf
            await trio.sleep(1)

    with pytest.raises(TypeError):
        await run()


@pytest.mark.parametrize("waits_on_driver", [True, False])
async def test_an_input_that_is_left_to_the_timer_leaves_either_way(
    batcher, autojump_clock, waits_on_driver
):
    for item in "abc":
        batcher.apply(item)
        if waits_on_driver or item == "a":
            batcher.scheduler.before_wait()
        await trio.sleep(0.001)
        assert batcher.writes[-1] == [item]


async def test_a_read_and_a_deadline_do_not_hide_an_input_left_to_the_timer(
    batcher, autojump_clock
):
    batcher.apply("a")
    batcher.scheduler.before_wait()
    await trio.sleep(0.001)
    batcher.apply("b")
    batcher.alarm = 50
    batcher.read()
    await trio.sleep(0.001)
    batcher.apply("c")
    await trio.sleep(100)
    assert batcher.writes == [["a"], ["b"], ["c"], [50]]


async def test_a_task_that_sends_one_message_between_waits_has_it_written_at_once(
    batcher, autojump_clock
):
    batcher.send("first")
    assert batcher.writes == []
    for item in "abc":
        await batcher.wait()
        batcher.send(item)
        assert batcher.writes[-1] == [item]


async def test_a_task_that_sends_pairs_seldom_has_one_split(batcher, autojump_clock):
    for _ in range(100):
        batcher.send("a")
        batcher.send("b")
        await batcher.wait()
    assert [item for write in batcher.writes for item in write] == list("ab" * 100)
    assert batcher.writes.count(["a"]) == 2


@pytest.mark.parametrize(("wrong_guesses", "is_written_at_once"), [(1, True), (2, False)])
async def test_one_wrong_guess_is_forgiven_and_a_second_stops_lone_sends(
    batcher, autojump_clock, wrong_guesses, is_written_at_once
):
    batcher.send("first")
    for _ in range(100):
        await batcher.wait()
    for _ in range(wrong_guesses):
        batcher.send("a")
        batcher.send("as after a timer")
        await batcher.wait()
        batcher.send("the task flushes this one for itself")
        await batcher.wait()
    batcher.send("b")
    assert (batcher.writes[-1] == ["b"]) is is_written_at_once
