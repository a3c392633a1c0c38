"""The queue's checker excuses repeats and jobs that have a turn of their own, and nothing else."""

import pytest

from walkinghead.broker import BrokerSettings
from walkinghead.broker._machines.protocol.options import NO_OPTIONS, JobOptions
from walkinghead.broker._machines.protocol.outcomes import Outcome
from walkinghead.testing._checkers.queue import QueueChecker
from walkinghead.testing._checkers.violation import Violation

FIRST, SECOND = (1, 1), (1, 2)


def checker_with(*options):
    checker = QueueChecker(BrokerSettings(), lambda: 0, may_forget=False)
    for number, each in enumerate(options, 1):
        checker.sent((1, number), "jobs", str(number), each)
        checker.saw_outcome((1, number), Outcome.PENDING)
    return checker


def test_a_dead_letter_that_never_arrives_is_a_violation_unless_it_was_redriven():
    checker = checker_with(NO_OPTIONS)
    checker.saw_outcome(FIRST, Outcome.DEAD)
    checker.acked(FIRST, "jobs")
    with pytest.raises(Violation, match="never reached the dead letters"):
        checker.expect_drained({1})
    checker.may_repeat(FIRST)
    checker.expect_drained({1})


def test_a_plain_message_that_is_overtaken_is_a_violation():
    checker = checker_with(NO_OPTIONS, NO_OPTIONS)
    checker.taken(SECOND, "jobs", 1, "consumer")
    with pytest.raises(Violation, match="came after number 2"):
        checker.taken(FIRST, "jobs", 1, "consumer")


def test_a_job_of_a_higher_priority_may_overtake():
    checker = checker_with(NO_OPTIONS, JobOptions(priority=1))
    checker.taken(SECOND, "jobs", 1, "consumer")
    checker.taken(FIRST, "jobs", 1, "consumer")
    assert checker.histories[FIRST].times_taken["jobs", 1] == 1
