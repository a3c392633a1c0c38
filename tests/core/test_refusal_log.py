from walkinghead._core.events import Notice
from walkinghead._core.refusal_log import Throttle


def test_callers_cannot_flood_the_log_and_what_is_left_out_is_counted():
    throttle = Throttle()
    texts = ["a", "b"] * 50 + [f"new {number}" for number in range(100)]
    logged = [notice.text for text in texts if (notice := throttle.admit(Notice(text), 59))]
    assert logged == ["a", "b", *texts[100:118]]
    assert throttle.admit(Notice("a"), 118) is None
    assert throttle.admit(Notice("a"), 119).text == "a (and 181 refusals before it were not logged)"
