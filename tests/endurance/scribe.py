"""Nodes of a ring that all publish and all subscribe, on three topics with deep trees."""

from functools import partial

import trio

from walkinghead.chord import Peer
from walkinghead.scribe import ScribeSettings, TopicStatistics, open_scribe
from walkinghead.testing import Violation
from walkinghead.testing._checkers.ring import FeedChecker, expect_tree, owner_of

from .judge import Judge
from .ring import NODES, enter_ring, plain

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
    life.start_soon(_keep_looking, life, ring, scribe)


async def _keep_looking(life, ring, scribe):
    while True:
        for topic in scribe.statistics().topics:
            peers = [plain(peer) for peer in (ring, topic.parent, *topic.children)]
            life.note(topic.name, "sees", ring.key_id(topic.name), topic.roles, peers)
        await trio.sleep(0.5)


class ScribeJudge(Judge):
    def __init__(self, topic):
        super().__init__()
        self._topic = topic
        self._checker = FeedChecker()
        self._readings, self._sights = {}, {}
        self._key = None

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

    def on_calm(self, who):
        self._sights.clear()

    def on_sees(self, who, key, roles, peers):
        me, parent, *children = (peer and Peer(*peer) for peer in peers)
        self._key = key
        self._sights[me] = TopicStatistics(
            name=self._topic, roles=tuple(roles), parent=parent, children=tuple(children)
        )

    def expect_complete(self):
        if len(self._sights) < NODES:
            raise Violation("progress", f"only {list(self._sights)} are in the tree")
        owner = owner_of(self._key, sorted(self._sights, key=lambda peer: peer.id))
        expect_tree(self._sights, owner, SETTINGS.max_children)
        for who in self.heard:
            self._checker.expect_complete(self._readings[who], set(self.sent), may_lose=True)


def judges():
    return {topic: ScribeJudge(topic) for topic in TOPICS}
