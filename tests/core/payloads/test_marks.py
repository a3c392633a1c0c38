"""Tuples under `Any` and a model's unset fields arrive, and other readers do not notice how."""

import dataclasses
import json
import typing
from collections import OrderedDict, deque
from collections.abc import Mapping, Sequence
from datetime import date
from typing import Any, Literal
from uuid import UUID, uuid4

import attrs
import msgpack
import pydantic
import pytest
from pydantic import BaseModel, Field

from tests.core.payloads import kinds as k
from tests.core.payloads.support import assert_arrives, carry, holding, pack, spelled, unpack
from walkinghead import LimitError, PayloadError
from walkinghead._core.payloads import pack_state
from walkinghead.broker._nats.values import from_typed, to_bytes, to_typed

NESTED = (1, (date.min, [(), {"\ud800": (b"",), (1, (2,)): 3}]))


@attrs.define
class Copied:
    items = attrs.field(converter=dict)


class Loose(BaseModel, extra="allow"):
    anything: Any
    table: dict


@pytest.mark.parametrize(
    ("kind", "value"),
    [
        (object, NESTED),
        (Any | int, NESTED),
        (list, [NESTED]),
        (tuple, NESTED),
        (tuple[Any, int], (NESTED, 1)),
        (deque, deque([NESTED])),
        (dict | None, {"a": NESTED}),
        (typing.Dict, {"a": NESTED}),  # noqa: UP006
        (Mapping[str, Any], {"a": NESTED}),
        (OrderedDict, OrderedDict(a=NESTED)),
        (Sequence[k.Ban], (k.Ban(1),)),
        (Sequence[k.Ban], [k.Ban(1)]),
        (k.Page, k.Page([NESTED])),
        (k.Options, {"size": 1, "extra": NESTED}),
        (Copied, Copied({"a": NESTED})),
        (Loose, Loose(anything=NESTED, table={"a": NESTED}, extra=NESTED)),
        (list, [(0,) * 65_535, [0] * 65_536]),
    ],
    ids=lambda each: type(each).__name__,
)
def test_a_tuple_of_no_declared_type_arrives_as_a_tuple(kind, value):
    assert_arrives((holder := holding(kind))(value), holder)


def test_other_readers_see_a_marked_tuple_as_a_list():
    packed, plain = pack({"a": (1, ())}, dict), {"a": [1, []]}
    assert packed == b"\x81\xa1a\xdd\0\0\0\x02\x01\xdd\0\0\0\0"
    assert msgpack.unpackb(packed) == unpack(packed) == json.loads(to_bytes(packed)) == plain
    assert unpack(packed, dict[str, list]) == {"a": [1, ()]}


def test_a_payload_with_no_type_and_a_state_have_no_marks():
    value = {"item": (date.min, (1,))}
    assert pack(value) == pack(holding(Any)(value["item"])) == pack_state(value)
    assert carry(value, read_as=dict) == {"item": [date.min, [1]]}


def test_marks_do_not_lift_the_limit_on_nesting():
    value = ()
    for _ in range(100):
        value = (value,)
    with pytest.raises(LimitError, match="nesting"):
        pack([value], list)


def test_a_marked_payload_that_is_cut_short_is_refused():
    with pytest.raises(PayloadError, match="not valid msgpack"):
        unpack(b"\x91\xdd\0\0\xff\xff", list)


def test_a_maxlen_that_the_constructor_sets_is_no_loss():
    @dataclasses.dataclass
    class Recent:
        items: deque[int]

        def __post_init__(self):
            self.items = deque(self.items, maxlen=3)

    assert carry(Recent([1]), Recent).items.maxlen == 3


class Address(BaseModel):
    city: str | None = None
    street: str = ""


class Patch(BaseModel, extra="forbid", frozen=True):
    kind: Literal["patch"] = "patch"
    request: UUID = Field(default_factory=uuid4)
    full_name: str | None = Field(None, alias="fullName")
    tags: list[str] = []
    address: Address = Address()


class OtherPatch(Patch):
    pass


def appended(patch):
    patch.tags.append("a")
    return patch


@pytest.mark.parametrize(
    "patch",
    [
        Patch(),
        Patch(fullName=None),
        Patch(request=UUID(int=1), address=Address(city=None)),
        appended(Patch()),
    ],
)
@pytest.mark.parametrize(
    ("kind", "read_as"), [(Patch, Patch), (None, Patch), (Patch | OtherPatch,) * 2]
)
def test_unset_fields_stay_unset_and_keep_their_values(patch, kind, read_as):
    [arrived] = carry([patch], kind and list[kind], read_as=list[read_as])
    assert arrived == patch
    assert arrived.model_fields_set == patch.model_fields_set
    assert arrived.model_dump(exclude_unset=True) == patch.model_dump(exclude_unset=True)


def test_other_readers_see_all_the_fields_and_nothing_else():
    packed, plain = pack([Address(city="a")]), [{"city": "a", "street": ""}]
    assert packed == b"\x91\x82\xa4city\xa1a\xdb\0\0\0\x06street\xa0"
    assert unpack(packed) == json.loads(to_bytes(packed)) == plain
    assert spelled(unpack(packed, list)) == spelled(plain)


def test_marks_cross_a_nats_server_beside_plain_json():
    kind = tuple[Any, Address]
    typed = to_typed(packed := pack(((date.min, [()]), Address(city="a")), kind), 1000)
    assert json.loads(typed[1]) == [["0001-01-01", [[]]], {"city": "a", "street": ""}]
    assert from_typed(*typed) == packed


def test_a_receiver_with_another_default_gets_the_value_of_the_sender():
    newer = pydantic.create_model("Address", street=(str, "unknown"))
    arrived = carry(Address(), read_as=newer)
    assert (arrived.street, arrived.model_fields_set) == ("", set())


def test_a_validator_sees_which_fields_are_set():
    class Either(Address):
        @pydantic.model_validator(mode="after")
        def expect_one(self):
            assert len(self.model_fields_set) == 1
            return self

    assert carry(Either(city="a"), Either).model_fields_set == {"city"}


def test_a_field_that_would_arrive_unset_is_refused():
    model = (kind := pydantic.create_model("Sized", size=(int, None)))()
    model.size = None
    with pytest.raises(TypeError, match="size would change between set and unset"):
        pack(model, kind)
