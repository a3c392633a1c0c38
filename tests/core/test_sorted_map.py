import pytest
from hypothesis import given
from hypothesis import strategies as st

from walkinghead import StorageError
from walkinghead._core import sorted_map
from walkinghead._core.records import apply_in_memory
from walkinghead._core.sorted_map import SortedMap

keys = st.tuples(st.integers(-3, 3), st.integers(0, 9))
steps = st.tuples(st.sampled_from(["put"] * 6 + ["pop"] * 3 + ["store", "restart", "clear"]), keys)


@given(st.lists(steps, min_size=20, max_size=150), keys)
def test_it_is_a_sorted_dict_that_outlives_restarts(script, other):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sorted_map, "MAX_LEAF_ENTRIES", 3)
        patch.setattr(sorted_map, "MAX_UNPACKED_LEAVES", 2)
        model, disk, changes = {}, {}, []
        tested = SortedMap("s", {}, lambda: changes.append(None))
        for value, (step, key) in enumerate(script):
            if step == "put":
                tested.put(key, value)
                model[key] = value
            elif step == "pop":
                assert tested.pop(key) == model.pop(key, None)
            elif step == "clear" and key[1] < 3:
                tested.clear()
                model.clear()
            elif changes:
                apply_in_memory(tested.take_records(), disk)
                changes.clear()
            if step == "restart":
                tested = SortedMap("s", disk.get("s", {}), lambda: changes.append(None))
            items, (low, high) = sorted(model.items()), sorted([key, other])
            assert (len(tested), tested.get(key)) == (len(model), model.get(key))
            assert tested.first_key() == min(model, default=None)
            assert tested.floor(key) == max(
                (each for each in items if each[0] <= key), default=None
            )
            assert list(tested.items_from(key)) == [each for each in items if each[0] >= key]
            assert tested.count_between(low, high) == sum(low <= each < high for each in model)


def test_a_change_rewrites_one_leaf_and_ascending_keys_fill_them():
    tested = SortedMap("s", {}, lambda: None)
    for key in range(100 * sorted_map.MAX_LEAF_ENTRIES):
        tested.put(key, True)
    assert len(tested.take_records()) == 101  # The last few are in a tail.
    tested.pop(5000)
    assert len(tested.take_records()) == 1


def test_keys_that_ascend_for_several_senders_mostly_rewrite_a_short_leaf():
    tested, sizes = SortedMap("s", {}, lambda: None), []
    for number in range(1000):
        for sender in range(8):
            tested.put((sender, number), True)
            sizes.append(sum(len(getattr(each, "value", b"")) for each in tested.take_records()))
    full_leaf = max(sizes)
    assert sum(sizes[4000:]) / 4000 < full_leaf / 4
    assert len(tested._leaves) < 1.5 * tested.count / sorted_map.MAX_LEAF_ENTRIES


@pytest.mark.parametrize("record", [b"", b"\0\1\xc1", b"\0\2\x91\1"])
def test_an_unreadable_leaf_is_refused(record):
    with pytest.raises(StorageError, match="unreadable"):
        SortedMap("s", {1: record}, lambda: None)
