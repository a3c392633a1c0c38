import attrs
import msgpack
import pytest

from walkinghead import StorageError
from walkinghead._core.convert import pack_record, unpack_record


@attrs.frozen
class Record:
    number: int = 0
    data: bytes = b""
    names: tuple[str, ...] = ()


def test_a_record_comes_back_the_same():
    record = Record(2**62, b"\0", ("\ud800", "é"))
    assert unpack_record(pack_record(record), Record) == record


def test_unknown_fields_are_ignored():
    assert unpack_record(msgpack.packb({"number": 1, "later": 2}), Record) == Record(1)


@pytest.mark.parametrize(
    "fields", [{"data": 10**9}, {"number": True}, {"number": "1"}, {"number": -1}, {"names": "ab"}]
)
def test_nothing_is_coerced(fields):
    with pytest.raises(StorageError, match=f"the field {next(iter(fields))} must be"):
        unpack_record(msgpack.packb(fields), Record)
