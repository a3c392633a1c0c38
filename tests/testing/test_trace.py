"""A trace's page, in headless Chromium."""

import os
import re
import shutil

import pytest
from selenium import webdriver
from selenium.webdriver.common.by import By

from walkinghead.broker._machines.protocol.payload_block import PayloadBlock
from walkinghead.broker._machines.protocol.topics import Publish
from walkinghead.testing._simulator.catalogue import run_once
from walkinghead.testing._simulator.recorder import MAX_MESSAGES, Recorder
from walkinghead.testing._trace import render_trace

FLAGS = """--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking
    --disable-component-update --disable-sync --disable-dev-shm-usage --window-size=1400,800"""
MARKUP = "</script><img src=x onerror=document.title='ran'>{{data}}"


class Page:
    def __init__(self, browser, folder):
        self.browser, self._file = browser, folder / "trace.html"

    def open(self, recorder, failure=None):
        self._file.write_bytes(render_trace(recorder, title="t", command="c", failure=failure))
        self.browser.get(self._file.as_uri())
        return self

    def find(self, selector):
        self.browser.execute_async_script("requestAnimationFrame(() => setTimeout(arguments[0]))")
        return self.browser.find_element(By.CSS_SELECTOR, selector)

    def count(self, selector):
        self.find("body")
        return len(self.browser.find_elements(By.CSS_SELECTOR, selector))

    def messages(self):
        return int(re.search(r"(\d+) messages", self.find("#status").text)[1])

    def pixels(self, red, green, blue):
        """How many of the timeline's pixels have about this colour."""
        self.find("body")
        return self.browser.execute_script(
            """const { width, height } = timeline;
            const all = timeline.getContext("2d").getImageData(0, 0, width, height).data;
            let count = 0;
            for (let at = 0; at < all.length; at += 4)
              count += arguments[0].every((each, part) => Math.abs(all[at + part] - each) < 6);
            return count;""",
            [red, green, blue],
        )


@pytest.fixture(scope="module")
def browser():
    program, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (program and driver):
        (pytest.fail if os.environ.get("NEEDS_CHROMIUM") else pytest.skip)("Chromium is missing")
    options = webdriver.ChromeOptions()
    options.binary_location = program
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0
    for flag in FLAGS.split() + ["--no-sandbox"] * is_root:
        options.add_argument(flag)
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as chrome:
        yield chrome


@pytest.fixture
def page(browser, tmp_path):
    yield Page(browser, tmp_path)
    # Reading pixels back, as these tests do, earns a hint.
    assert [each for each in browser.get_log("browser") if "readback" not in each["message"]] == []


def test_a_group_is_drawn_and_can_be_filtered_and_zoomed(page):
    page.open(run_once("group", 3, None, records=True).recorder)
    assert page.find("#result").text == "every promise held"
    assert not page.find("#ring-panel").is_displayed()
    page.find("#zoom-all").click()
    for layer, colour in {
        "lost": (209, 47, 47),
        "delivery": (26, 138, 69),
        "view": (138, 63, 196),
        "message": (157, 184, 221),
    }.items():
        assert page.pixels(*colour) > 100
        page.find(f"input[value={layer}]").click()
        assert page.pixels(*colour) == 0
        page.find(f"input[value={layer}]").click()
    counts = [page.messages()]
    for narrow in (
        lambda: page.find("#search").send_keys("append"),
        lambda: page.find("#zoom-in").click(),
        lambda: page.browser.execute_script("document.querySelector('#nodes input').click()"),
    ):
        narrow()
        counts.append(page.messages())
    assert counts == sorted(set(counts), reverse=True)
    page.find("#next-fault").click()
    assert " fault " in page.find("#events .next").text


def test_scribe_shows_its_ring_with_fingers_and_a_tree(page):
    page.open(run_once("scribe", 3, 8, records=True).recorder)
    assert page.count("#ring .node") == page.count("#ring .successor") == 8
    assert page.count("#ring .root") == 1
    assert page.count("#ring .branch") > 0
    assert page.count("#ring .finger") > 0
    page.find("#fingers").click()
    assert page.count("#ring .finger") == 0


def test_text_from_a_run_stays_text(page):
    recorder = Recorder(lambda: 1.0)
    recorder.sent(MARKUP, "b", Publish(1, (MARKUP,), PayloadBlock(b"")))
    recorder.mark("b", "delivery", MARKUP)
    recorder.mark("b", "leave", MARKUP)
    tree = {MARKUP: {"parent": None, "roles": ["root"]}}
    recorder.record_ring([{"name": MARKUP, "id": MARKUP, "place": 0, "fingers": [], "trees": tree}])
    page.open(recorder, failure=MARKUP)
    assert page.find("#result").text == MARKUP
    assert page.find("#events li:last-child").get_attribute("textContent").endswith(MARKUP)
    assert (page.count("img"), page.count("script"), page.browser.title) == (0, 2, "t")


def test_a_long_run_keeps_its_end_and_draws_bars_until_zoomed_in(page):
    now = [0.0]
    recorder = Recorder(lambda: now[0])
    for number in range(MAX_MESSAGES + 500):
        now[0] += 0.01
        recorder.sent(f"n{number % 30}", f"n{number % 7}", b"x").arrived_at = now[0] + 0.005
    page.open(recorder).find("#zoom-all").click()
    status = page.find("#status").text
    assert f"{MAX_MESSAGES} messages, drawn as bars" in status
    assert "the first 500 events are left out" in status
    for _ in range(9):
        page.find("#zoom-in").click()
    assert "bars" not in page.find("#status").text
    assert 250 < page.messages() < 350


@pytest.mark.parametrize("protocol", ["group", "scribe"])
def test_the_first_view_has_few_enough_arrows_to_read(page, protocol):
    recorder = run_once(protocol, 3, None, records=True).recorder
    for failure in (None, "it broke"):
        assert 0 < page.open(recorder, failure).messages() <= 100
        assert "bars" not in page.find("#status").text


@pytest.mark.parametrize(
    ("protocol", "known_seed", "fault"),
    [("group", 2, "leave"), ("mesh", 2, "leave"), ("chord", 2, "leave"), ("store", 1, "handover")],
)
def test_an_orderly_exit_is_recorded_as_a_leave_and_not_as_a_crash(protocol, known_seed, fault):
    result = run_once(protocol, known_seed, None, records=True)
    assert result.faults[fault]
    marks = result.recorder.marks
    leaves = [mark for mark in marks if mark.kind == "leave"]
    assert 0 < len(leaves) <= result.faults[fault]
    for leave in leaves:
        later = (m.kind for m in marks if m.lifeline == leave.lifeline and m.at >= leave.at)
        assert next((kind for kind in later if kind in ("start", "crash")), None) != "crash"


def test_a_leave_and_a_crash_look_different(page):
    for kind, has_square in (("leave", True), ("crash", False)):
        now = [0.0]
        recorder = Recorder(lambda now=now: now[0])
        for now[0], each in ((0.0, "start"), (1.0, kind), (2.0, "start")):
            recorder.mark("a", each)
        assert (page.open(recorder).pixels(0, 128, 143) > 50) == has_square
