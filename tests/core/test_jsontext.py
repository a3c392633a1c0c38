"""The checker agrees with the standard parser, on its quick path and on its frugal one."""

import json
from unittest import mock

import pytest
from hypothesis import given, strategies

from tests.support import any_text, json_values
from walkinghead._core import jsontext
from walkinghead._core.errors import ProtocolError

objects = strategies.dictionaries(any_text, json_values, max_size=4)
both_paths = pytest.mark.parametrize("quick", [True, False])


def members(text, quick, nesting=100):
    found = {}

    def visit(key, _, start, end):
        found[key] = json.loads(text[start:end])

    with mock.patch.object(jsontext, "has_few_parts", return_value=quick):
        jsontext.finish(jsontext.visit_members(text, nesting, visit))
    return found


def depth(value):
    if not isinstance(value, dict | list):
        return 0
    return 1 + max(map(depth, value.values() if isinstance(value, dict) else value), default=0)


@both_paths
@given(objects, strategies.sampled_from([None, 0, "\t"]), strategies.data())
def test_a_mangled_object_is_judged_as_the_standard_parser_judges_it(quick, value, indent, data):
    text = json.dumps(value, indent=indent)
    for _ in range(data.draw(strategies.integers(0, 2))):
        start = data.draw(strategies.integers(0, len(text)))
        patch = data.draw(strategies.text('{}[],:"\\ 1e-', max_size=2))
        text = text[:start] + patch + text[start + data.draw(strategies.integers(0, 1)) :]
    try:
        expected = json.loads(text)
    except ValueError:
        expected = None
    if isinstance(expected, dict):
        assert members(text, quick) == expected
    else:
        with pytest.raises(ProtocolError):
            members(text, quick)


@both_paths
@given(objects)
def test_the_nesting_limit_is_exact(quick, value):
    text = json.dumps({"a": [value]})
    members(text, quick, nesting=depth(value) + 2)
    with pytest.raises(ProtocolError, match="nesting limit"):
        members(text, quick, nesting=depth(value) + 1)


@both_paths
@pytest.mark.parametrize("constant", ["NaN", "Infinity", "-Infinity"])
def test_constants_are_not_json(quick, constant):
    with pytest.raises(ProtocolError, match="is not JSON"):
        members(f'{{"a": [{constant}]}}', quick)


@pytest.mark.parametrize(
    "part", ['"k":[' + "[]," * 300_000 + "0]", '"k":0,' * 150_000 + '"k":0'], ids=len
)
def test_a_text_of_many_parts_is_checked_in_many_steps(part):
    assert len(list(jsontext.visit_members("{" + part + "}", 100, lambda *_: None))) > 50


def test_integers_have_any_size():
    assert jsontext.parse_checked("[-1" + "0" * 9000 + "]") == [-(10**9000)]
