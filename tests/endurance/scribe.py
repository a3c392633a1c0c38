"""Nodes of a ring that all publish and all subscribe, on three topics with deep trees."""

from functools import partial

from walkinghead.scribe import ScribeSettings, open_scribe
from walkinghead.testing._checkers.ring import FeedChecker

from .judge import Judge
from .ring import NODES, enter_ring

TOPICS = ["news", "sport", "weather"]
SETTINGS = ScribeSettings(replay_messages=1000, max_children=2)


def cast(run):
    addresses = run.addresses(NODES)
    for address in addresses:
        run.add("node", chat, run.rate / NODES / len(TOPICS), address=address, join=addresses)


async def chat(life, address, join):
    ring = await enter_ring(life, address, join)
    scribe = await life.enter(open_scribe(ring, settings=SETTINGS))
    for topic in TOPICS:
        life.note(topic, "subscribing")
        messages = await life.enter(scribe.subscribe(topic, on_gap=life.on_gap(topic)))
        life.note(topic, "reading")
        life.start_soon(life.read, topic, messages)
        life.start_soon(life.send, topic, partial(scribe.publish, topic), scribe.flush)


class ScribeJudge(Judge):
    def __init__(self, topic):
        super().__init__()
        self._topic = topic
        self._checker = FeedChecker()
        self._readings = {}

    def on_subscribing(self, who):
        self._readings[who] = self._checker.subscribing(self._topic)

    def on_reading(self, who):
        self._checker.in_effect(self._readings[who])

    def on_sent(self, who, number):
        self._checker.publishing(self._topic, who)

    def on_got(self, who, sender, number):
        self._checker.received(self._readings[who], sender, (self._topic, sender, number))

    def on_gap(self, who, missed):
        self._readings[who].gaps.append(missed)

    def expect_complete(self):
        for who in self.heard:
            self._checker.expect_complete(self._readings[who], set(self.sent), may_lose=True)


def judges():
    return {topic: ScribeJudge(topic) for topic in TOPICS}
