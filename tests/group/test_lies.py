"""A group among members that say absurd things."""

import pytest

from tests.lying import survive_lies
from walkinghead.testing._simulator.group_simulation import simulate_group


@pytest.mark.soak
def test_a_group_survives_lies(seed):
    assert survive_lies(simulate_group, seed) > 0
