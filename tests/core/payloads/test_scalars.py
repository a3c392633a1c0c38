"""Dates, times, durations, UUIDs and decimals arrive as themselves, and as text in JSON."""

import base64
import decimal
import json
import sys
import zlib
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo
from decimal import Decimal
from uuid import UUID
from zoneinfo import ZoneInfo

import msgpack
import pytest
from hypothesis import given, strategies

from tests.core.payloads.support import assert_arrives, carry, holding, pack, spelled, unpack
from tests.proportion import within_proportion
from walkinghead import Limits, PayloadError
from walkinghead._cli.output import fields_of
from walkinghead._core.packing import unpack_value
from walkinghead._core.payloads import Payloads, pack_state, unpack_payload
from walkinghead.broker._nats import values
from walkinghead.mesh._machines.wire.activities import ActivityWriter

PARIS = ZoneInfo("Europe/Paris")
TEXTS = [
    (datetime(2030, 1, 2, 3, 4, 5, 6), "2030-01-02T03:04:05.000006"),
    (datetime(2030, 1, 2, tzinfo=UTC), "2030-01-02T00:00:00+00:00"),
    (
        datetime(2030, 1, 2, tzinfo=timezone(timedelta(hours=-3), "A b")),
        "2030-01-02T00:00:00-03:00",
    ),
    (datetime(2024, 10, 27, 2, 30, tzinfo=PARIS), "2024-10-27T02:30:00+02:00"),
    (datetime(2024, 10, 27, 2, 30, tzinfo=PARIS, fold=1), "2024-10-27T02:30:00+01:00"),
    (datetime(2024, 3, 31, 2, 30, tzinfo=PARIS), "2024-03-31T02:30:00+01:00"),
    (date(2030, 1, 2), "2030-01-02"),
    (time(3, 4, tzinfo=PARIS), "03:04:00"),
    (timedelta(0), "PT0S"),
    (timedelta(days=1), "P1D"),
    (-timedelta(days=1, seconds=10, microseconds=500), "-P1DT10.0005S"),
    (UUID(int=7), "00000000-0000-0000-0000-000000000007"),
    (Decimal("1.50"), "1.50"),
    (Decimal("-0E+3"), "-0E+3"),
    (Decimal("-sNaN7"), "-sNaN7"),
]
ZONES = strategies.sampled_from([None, UTC, PARIS, ZoneInfo("America/St_Johns")])
SCALARS = strategies.one_of(
    strategies.datetimes(timezones=ZONES),
    strategies.times(timezones=ZONES),
    strategies.dates(),
    strategies.timedeltas(),
    strategies.uuids(),
    strategies.decimals(),
)


def extension(data):
    return msgpack.ExtType(87, b"\xffwh" + data)


def write_activity(activity):
    return json.loads(ActivityWriter(Limits(), 100).write(activity))


@given(SCALARS | strategies.sampled_from([timedelta.min, timedelta.max]))
def test_a_scalar_arrives_as_itself(value):
    assert_arrives(value)
    assert_arrives(value, type(value))
    assert_arrives({"a": [value]})


@pytest.mark.parametrize(("value", "text"), TEXTS, ids=[text for _, text in TEXTS])
def test_json_readers_get_text_and_our_client_gets_the_value(value, text):
    packed = pack({"a": ["plain", value]})
    expected = {"a": ["plain", text]}
    assert spelled(unpack(packed)["a"][1]) == spelled(value)
    assert json.loads(values.to_bytes(packed)) == expected
    assert json.loads(values.to_bytes(pack(value))) == text
    assert json.loads(fields_of(lambda: unpack(packed), as_json=True)["text"]) == expected
    assert write_activity({"a": ["plain", value]}) == expected
    typed = values.to_typed(packed, 1000)
    assert json.loads(typed[1]) == expected
    assert values.from_typed(*typed) == packed
    assert values.to_bytes(pack(carry(text, read_as=type(value)))) == f'"{text}"'.encode()


def test_scalars_can_be_keys():
    value = {UUID(int=1): {(date.min, 1): 2, Decimal("1.0"): 3}}
    assert_arrives(value)
    assert_arrives({UUID(int=1): 1}, dict[UUID, int])
    keyed = pack({date.min: UUID(int=1)})
    assert values.from_typed(*values.to_typed(keyed, 1000)) == keyed
    assert json.loads(values.to_bytes(keyed)) == {"0001-01-01": str(UUID(int=1))}


def test_keys_with_one_text_are_never_merged():
    value = {date.min: 1, "0001-01-01": 2}
    assert values.to_typed(pack(value), 1000)[0] == values.MSGPACK
    assert values.to_bytes(pack(value)) == pack(value)
    assert fields_of(lambda: value, as_json=True)["type"] == "other"
    with pytest.raises(TypeError, match="two keys"):
        write_activity(value)


@pytest.mark.parametrize("item", [{1: 0}, {-1.5e30: 0}, {None: 0}, {True: 0}, b"", "\ud83d\ude00"])
def test_an_activity_that_json_would_alter_is_refused(item):
    with pytest.raises(TypeError, match=r"sent: a\b"):
        write_activity({"a": item})


def test_an_activity_that_only_looks_altered_is_sent():
    activity = {"1": {"null": "\ud83d", "a": '"2":'}, "big": 2**70}
    assert write_activity(activity) == activity


def test_many_scalars_are_still_json_on_nats():
    packed = pack(
        [{"id": UUID(int=n), "at": datetime(2030, 1, 2, tzinfo=PARIS)} for n in range(3000)]
    )
    typed = values.to_typed(packed, 2**20)
    assert (typed[0], values.from_typed(*typed)) == (values.JSON, packed)


@pytest.mark.parametrize(
    "labels", [b"", b"\x01", b"\x91\x01", b"\x90", bytes(20_000_000)], ids=lambda each: len(each)
)
def test_bad_labels_leave_a_payload_as_bytes(labels):
    for header in ("?", "é", base64.b64encode(zlib.compress(labels)).decode()):
        with within_proportion(5_000_000):
            assert unpack(values.from_typed(values.JSON, b'["a"]', header)) == b'["a"]'


@pytest.mark.parametrize(
    ("kind", "text"),
    [(datetime, "2030-01-02"), (timedelta, "P1M"), (timedelta, "PT"), (UUID, "7"), (time, "12")],
)
def test_text_must_be_of_the_right_form(kind, text):
    with pytest.raises(PayloadError, match=f"item must be {kind.__name__}, or its"):
        carry({"item": text}, read_as=holding(kind))


def test_the_decimal_context_changes_nothing():
    with decimal.localcontext(prec=2, traps=[], capitals=0):
        assert_arrives(Decimal("1.23456789E+30"))
        with pytest.raises(PayloadError):
            carry("no number", read_as=Decimal)


class Summer(tzinfo):
    """Stands for another library's zone, with or without a repeated hour."""

    def __init__(self, repeats):
        self._repeats = repeats

    def utcoffset(self, moment):
        return timedelta(hours=2 - moment.fold * self._repeats)


def test_a_foreign_zone_arrives_as_its_offset_or_is_refused():
    moment = datetime(2030, 1, 2, tzinfo=Summer(repeats=False))
    assert (carry(moment), carry(moment).utcoffset()) == (moment, timedelta(hours=2))
    with pytest.raises(TypeError, match="time zone"):
        pack(datetime(2030, 1, 2, tzinfo=Summer(repeats=True)))


@pytest.mark.parametrize("zone", [b"No/Such", b"../../etc/passwd", b"Asia/Tokyo"])
def test_a_zone_that_the_receiver_lacks_or_disputes_keeps_the_instant(zone):
    moment = unpack(msgpack.packb(extension(b"2030-01-02T00:00:00+01:00 T0/" + zone)))
    assert moment.tzinfo == timezone(timedelta(hours=1))


@pytest.mark.parametrize("kind", [None, datetime])
def test_a_subclass_is_refused(kind):
    with pytest.raises(TypeError, match="Nanoseconds"):
        pack(type("Nanoseconds", (datetime,), {})(2030, 1, 2), kind)


def test_other_extensions_are_left_alone():
    for value in (msgpack.ExtType(87, b"wh"), msgpack.ExtType(1, b"\xffwh"), msgpack.Timestamp(1)):
        assert_arrives([value])
        assert_arrives([value, date.min])
    assert_arrives([pack(date.min)])
    assert unpack_value(pack(date.min)) == extension(b"0001-01-01 d")


@pytest.mark.parametrize("kind", [None, list])
def test_an_extension_that_imitates_ours_is_refused(kind):
    with pytest.raises(TypeError, match="reserves"):
        pack([extension(b"0001-01-01 d")], kind)


@pytest.mark.parametrize(
    "data",
    [
        *(b"", b"\xff", b"x x", b"1 T", b"P9999999999D p", b"1e99999999999999999999 n", b"1 n1"),
        *(b"00:00 t7", b"00:00 tx", b"P" + b"9" * 500_000 + b"D p"),
    ],
    ids=lambda each: repr(each[:30]),
)
def test_a_malformed_scalar_is_a_payload_error(data):
    with within_proportion(10_000_000), pytest.raises(PayloadError):
        unpack(msgpack.packb([extension(data)]))


def test_scalars_that_were_chosen_to_collide_are_refused():
    twins = [UUID(int=n * sys.hash_info.modulus) for n in range(1500)]
    with pytest.raises(PayloadError):
        unpack(pack(dict.fromkeys(map(str, twins))), dict[UUID, None])
    with pytest.raises(PayloadError):
        unpack(pack(twins), set[UUID])
    pairs = [(extension(f"{each} u".encode()), None) for each in twins]
    with pytest.raises(PayloadError):
        unpack(msgpack.Packer().pack_map_pairs(pairs))


def test_a_scalar_is_no_level_of_nesting():
    payloads = Payloads(Limits(nesting=2))
    assert payloads.unpack(payloads.pack([[date.min], [], []])) == [[date.min], [], []]


def test_a_groups_state_carries_scalars_and_nothing_that_would_change():
    state = {UUID(int=1): [Decimal("1.0")]}
    assert unpack_payload(pack_state(state)) == state
    with pytest.raises(TypeError, match="a is of type Holder"):
        pack_state({"a": holding(int)(1)})
