import datetime
import time
from collections import defaultdict
from unittest import mock

import msgpack
import pytest
from hypothesis import given, strategies

from walkinghead._core import large_values
from walkinghead._core.large_values import StepwiseJob, pack_in_steps, unpack_in_steps
from walkinghead._core.payloads import pack_state, unpack_payload

keys = (
    strategies.integers(-5, 300)
    | strategies.text(max_size=4)
    | strategies.tuples(strategies.none())
)
values = strategies.recursive(
    keys | strategies.binary(max_size=9) | strategies.dates(),
    lambda inner: (
        strategies.lists(inner, max_size=20) | strategies.dictionaries(keys, inner, max_size=20)
    ),
    max_leaves=100,
)


def finish(steps):
    return StepwiseJob(steps, time.perf_counter).finish()


@given(values, strategies.integers(32, 200))
def test_steps_give_what_one_call_gives(value, step_bytes):
    with mock.patch.object(large_values, "STEP_BYTES", step_bytes):
        assert (packed := finish(pack_in_steps(value))) == pack_state(value)
        assert finish(unpack_in_steps(packed)) == unpack_payload(bytes(packed))


def table(rows):
    return {f"key{n}": [n, "v" * 80] for n in range(rows)}


SHAPES = {
    "a table": lambda: table(40_000),
    "a table among settings": lambda: {"a": 1, "b": 2, "c": {"d": 3, "users": table(40_000)}},
    "a table far down a list": lambda: [*range(500), table(40_000), *range(500)],
    "shards": lambda: [table(400) for _ in range(100)],
    "a defaultdict": lambda: defaultdict(list, table(40_000)),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_no_step_converts_much_of_a_large_state(shape, monkeypatch):
    value, sizes = SHAPES[shape](), []
    monkeypatch.setattr(
        large_values, "pack_state", lambda part: sizes.append(len(p := pack_state(part))) or p
    )
    monkeypatch.setattr(
        large_values, "unpack_payload", lambda p: sizes.append(len(p)) or unpack_payload(p)
    )
    assert finish(unpack_in_steps(packed := finish(pack_in_steps(value)))) == value
    assert max(sizes) < 2 * large_values.STEP_BYTES < len(packed) / 5


def test_values_longer_than_a_step_come_whole():
    size = large_values.STEP_BYTES + 1
    value = {"x" * size: [bytes(size), msgpack.ExtType(5, bytes(size)), datetime.date.max]}
    assert finish(unpack_in_steps(finish(pack_in_steps(value)))) == value


@pytest.mark.parametrize(
    "packed",
    [
        b"",
        b"\xc1",
        b"\x01\x01",
        b"\xdd\xff\xff\xff\xff",
        b"\x81\x80\x01",
        b"\xc6\x7f\0\0\0",
        b"\x91" * 10**6,
    ],
    ids=lambda packed: packed[:5].hex(),
)
def test_what_is_not_msgpack_is_refused(packed):
    with pytest.raises(ValueError, match="not valid msgpack"):
        finish(unpack_in_steps(packed))


def test_a_part_that_cannot_be_packed_is_named_by_its_whole_path():
    with pytest.raises(TypeError, match=r"rows.*\[700\]"):
        finish(pack_in_steps({"rows": [*range(700), object()]}))
