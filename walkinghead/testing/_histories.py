"""Records what an application does and sees, for the same checkers that judge the simulations.

Each `check` raises `Violation`, and so may a method that records.
"""

import math
from collections import Counter
from collections.abc import Collection, Hashable, Iterable
from typing import Any, get_args

import attrs
import trio

from .._core.arguments import expect
from ..broker import BrokerSettings, Delivery, Receipt
from ..broker._machines.protocol.options import NO_OPTIONS
from ..broker._machines.protocol.outcomes import Outcome
from ..chord import Ring
from ..group import Frozen, Group, Member, Message, Rejoined, View
from ..group._machines.config import Order
from ._checkers.group import GroupChecker, History, Read, Restored
from ._checkers.job import Id
from ._checkers.queue import QueueChecker
from ._checkers.ring import expect_one_ring
from ._checkers.topic import SubscriptionHistory, TopicChecker
from ._checkers.violation import Violation


class GroupHistory:
    """Records what the members of one group send and receive, and checks the group's promises.

    Call `sent` after each send, and `read` for each event, with no `await` in between. A check that
    fails raises `Violation`.
    """

    def __init__(self) -> None:
        self._histories: dict[Group[Any], History] = {}
        self._read_so_far: dict[Group[Any], dict[str, int]] = {}
        """For each member, the latest sequence that it has read from each sender."""
        self._restored: set[Group[Any]] = set()
        """Those that have been given a state since they last read."""
        self._causes: dict[tuple[str, int], dict[str, int]] = {}
        """For each message, what its sender had read before sending it."""
        self._names: dict[str, str] = {}

    def sent(self, member: Group[Any]) -> None:
        """Record a member's new messages. Call this straight after each send.

        `member`: The `Group` that sent them.
        """
        history, sent = self._history_of(member), member.statistics().sent
        for number in range(history.sent + 1, sent + 1):
            self._causes[history.member, number] = dict(self._read_so_far[member])
        history.sent = sent

    def read(self, member: Group[Any], event: object) -> None:
        """Record an event. Call this before the member receives again.

        `member`: The `Group` that received the event.

        `event`: The event, of any kind.
        """
        history = self._history_of(member)
        if member in self._restored:
            self._restored.remove(member)
            history.events.append(Restored(()))
        match event:
            case Message():
                sender, number = id_ = self._name_of(event.sender), event.sequence
                history.events.append(Read(id_, self._causes.get(id_, {})))
                self._read_so_far[member][sender] = number
            case View():
                leader, *members = (
                    attrs.evolve(each, id=self._name_of(each))
                    for each in (event.leader, *event.members)
                )
                history.events.append(attrs.evolve(event, members=tuple(members), leader=leader))
            case Frozen():
                history.frozen_at = min(history.frozen_at, trio.current_time())
            case Rejoined():
                history.events.append(event)

    def check(self, order: Order | None = None, *, was_reformed: bool = False) -> None:
        """Check the views, view synchrony, the order of delivery, and that no message came twice.

        `order`: The order to check, as for `open_group`. With `None` it is the group's own order.

        `was_reformed`: Pass true if the test called `Group.reform`, after which the group may have
        had two subgroups.
        """
        checker = self._checker(order, was_reformed)
        # A group keeps no disk, so once all its members have restarted it is another.
        for group in dict.fromkeys(history.group for history in self._histories.values()):
            checker.check([each for each in self._histories.values() if each.group == group])

    def check_complete(self, members: Iterable[Group[Any]]) -> None:
        """Check that some members are in one view, and have read the same messages in that view.

        Each of them must also have read the last message of every one of them.

        `members`: The `Group` of each member that should be up to date.
        """
        checker, histories = self._checker(None, True), []
        for member in members:
            histories.append(history := self._history_of(member))
            history.sent = member.statistics().sent
        checker.expect_whole(histories, share_state=False)
        checker.expect_same_last_view(histories)

    def _name_of(self, member: Member) -> str:
        """Return a readable name for a member, which the checker uses in place of its id."""
        return self._names.setdefault(member.id, f"{member.nick}/{len(self._names) + 1}")

    def _history_of(self, member: Group[Any]) -> History:
        if member not in self._histories:
            expect("a member", member, Group)
            if any(other.name != member.name for other in self._histories):
                raise ValueError(f"a history is of one group, and {member.name} is another")
            # When it was admitted is not known, so it is never blamed for joining a frozen group.
            self._histories[member] = History(
                self._name_of(member.me), group=member._machine.group, started_at=-math.inf
            )
            self._read_so_far[member] = {}
            # After a restore, messages may come again.
            member._state_hooks.after_each_restore(lambda: self._restored.add(member))
        return self._histories[member]

    def _checker(self, order: Order | None, was_reformed: bool) -> GroupChecker:
        if order not in (None, *get_args(Order)):
            raise ValueError(f"order must be one of {', '.join(get_args(Order))}")
        if not any(history.events for history in self._histories.values()):
            raise Violation("progress", "no member has read anything")
        member = next(iter(self._histories))
        return GroupChecker(
            order=order or member.order,
            is_reliable=member.multicast == "reliable",
            has_one_subgroup=member.on_split == "stop" and not was_reformed,
        )


class TopicReader:
    """One subscription's part of a `TopicHistory`, made by `TopicHistory.subscribed`."""

    def __init__(self, history: "TopicHistory", subscription: SubscriptionHistory) -> None:
        self._history, self._checker, self._subscription = history, history._checker, subscription

    def received(self, key: Hashable) -> None:
        """Record a message that the subscription has yielded.

        `key`: The key that was passed to `TopicHistory.published`.

        Raises `Violation` if the message is a duplicate, is out of order, or follows a loss that no
        gap reported.
        """
        if (id_ := self._history._ids.get(key)) is None:
            raise Violation("intact", f"{key!r} was received, and never published")
        self._checker.received(self._subscription, id_, self._checker.topics[id_], id_)

    def gap(self, missed: int | None) -> None:
        """Record a gap. You can pass this method as the subscription's `on_gap`.

        `missed`: How many messages were lost, or `None` if that is unknown.
        """
        self._checker.gap(self._subscription, missed)

    def check_complete(self) -> None:
        """Check that each flushed message arrived or was in a gap, and that no gap is too big."""
        if shortfall := self._checker.shortfall(self._subscription):
            due = [key for key, id_ in self._history._ids.items() if id_ in self._subscription.due]
            raise Violation("nothing lost", f"{shortfall} never came, among {due[:10]}")
        self._checker.expect_exact_gaps(self._subscription)


class TopicHistory:
    """Records what is published and received, on a broker's topics, on Scribe or on a mesh.

    It checks that each publisher's messages arrive once and in order, and that every loss is
    reported as a gap. A mesh counts as one topic. A check that fails raises `Violation`.
    """

    def __init__(self) -> None:
        self._checker = TopicChecker(may_forget=True)
        self._ids: dict[Hashable, tuple[str, int]] = {}
        self._names: dict[Hashable, str] = {}
        self._counts = Counter[str]()

    def subscribed(self, *patterns: str) -> TopicReader:
        """Record a subscription once it is in effect, and return the `TopicReader` for it.

        `patterns`: The subscription's patterns. With none, it covers every topic.
        """
        subscription = self._checker.subscribing()
        subscription.impossible.clear()  # Only the broker promises that nothing older comes.
        subscription.asked = subscription.in_effect = set(patterns or ">")
        return TopicReader(self, subscription)

    def published(self, publisher: Hashable, key: Hashable, topic: str = "mesh") -> None:
        """Record a message. Call this straight after each `publish` or `send`.

        `publisher`: The client or scribe that sent the message. Do not pass a host's name, because
        a client that has restarted is a new publisher.

        `key`: Any hashable value that distinguishes this message from all others, such as its
        payload.

        `topic`: The message's topic. Leave it out for a mesh.
        """
        if key in self._ids:
            raise ValueError(f"the key {key!r} has been used for another message")
        name = self._name_of(publisher)
        self._counts[name] += 1
        self._ids[key] = id_ = name, self._counts[name]
        self._checker.published(id_, topic)

    def flushed(self, publisher: Hashable) -> None:
        """Record that `publisher` has flushed, so that all its messages so far must arrive."""
        self._checker.confirmed(name := self._name_of(publisher), self._counts[name])

    def _name_of(self, publisher: Hashable) -> str:
        name = publisher if isinstance(publisher, str) else f"publisher {len(self._names) + 1}"
        return self._names.setdefault(publisher, name)


class _KeyedId(tuple[int, int]):
    """A message's id, which the checker's violations show as its key."""

    key: Hashable

    def __repr__(self) -> str:
        return repr(self.key)


class QueueHistory:
    """Records what is sent to and taken from a walkinghead broker's queues, and checks it.

    A check that fails raises `Violation`.
    """

    def __init__(self) -> None:
        self._checker = QueueChecker(BrokerSettings(), lambda: 0, may_forget=True)
        self._receipts: dict[Hashable, tuple[Id, Receipt]] = {}
        self._producers: dict[object, int] = {}
        self._unsettled: dict[Hashable, list[Delivery[Any]]] = {}

    def sent(self, key: Hashable, receipt: Receipt) -> None:
        """Record a message. Call this straight after each `send`.

        `key`: Any hashable value that distinguishes this message from all others, such as its
        payload.

        `receipt`: The `Receipt` that the send returned.
        """
        if key in self._receipts:
            raise ValueError(f"the key {key!r} has been used for another message")
        producer = self._producers.setdefault(receipt._producer, len(self._producers) + 1)
        id_ = _KeyedId((producer, receipt.sequence))
        id_.key, self._receipts[key] = key, (id_, receipt)
        self._checker.sent(id_, receipt._queue, receipt.id, NO_OPTIONS)

    def taken(self, key: Hashable, delivery: Delivery[Any]) -> None:
        """Record a delivery, and check that the same attempt was not delivered before.

        `key`: The key that was passed to `sent`.

        `delivery`: The `Delivery`. The history observes how it is settled, so you need not record
        that.
        """
        if key not in self._receipts:
            raise Violation("intact", f"{key!r} was taken, and never sent")
        self._note_dispositions(key)
        self._unsettled.setdefault(key, []).append(delivery)
        self._checker.taken(
            self._receipts[key][0], delivery._consumer.queue, delivery.attempt, None
        )

    def check_complete(self, *, dead: Collection[Hashable] = ()) -> None:
        """Check that every stored message was settled, and that no receipt was wrong.

        Call this once the queues are drained.

        `dead`: The keys of any dead letters and purged messages whose producers closed before they
        learned the outcome.
        """
        for key, (id_, receipt) in self._receipts.items():
            self._note_dispositions(key)
            history = self._checker.histories[id_]
            was_removed = receipt._outcome in (Outcome.DEAD, Outcome.PURGED)
            history.may_be_purged = key in dead or was_removed
            if receipt.is_stored and not history.outcome:
                self._checker.saw_outcome(id_, Outcome.PENDING)
                if receipt.is_processed:
                    self._checker.saw_outcome(id_, Outcome.PROCESSED)
        self._checker.expect_drained(set())

    def _note_dispositions(self, key: Hashable) -> None:
        """Tell the checker of a message's deliveries that were settled since the last call."""
        id_, unsettled = self._receipts[key][0], []
        for delivery in self._unsettled.get(key, ()):
            consumer, disposition = delivery._consumer, delivery._disposition
            if disposition == "ack":
                self._checker.acked(id_, consumer.queue)
            elif disposition == "release" or (not disposition and consumer._has_ended):
                self._checker.released(id_, consumer.queue, delivery.attempt)
            elif not disposition:
                unsettled.append(delivery)
        self._unsettled[key] = unsettled


def check_ring(rings: Iterable[Ring[Any]]) -> None:
    """Check that some nodes form exactly one ring, with the right predecessors and successors.

    `rings`: The `Ring` of every node that should be in the ring.

    Raises `Violation` if they do not.
    """
    if not (nodes := list(rings)):
        raise ValueError("a ring has at least one node")
    expect_one_ring([node.statistics() for node in nodes], nodes[0]._config.settings.successors)
