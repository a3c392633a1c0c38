"""The settings of a node's trees and of its publishing."""

import attrs

from ...._core.arguments import positive
from ...._core.limits import MIB

_BATCHES_IN_REPLAY, _FULL_BATCHES_IN_REPLAY_BYTES = 20, 64
MAX_BATCH_MESSAGES, _MAX_BATCH_BYTES = 5000, MIB // 2


@attrs.frozen(kw_only=True)
class ScribeSettings:
    """The settings of a node that publishes and subscribes with Scribe.

    Pass it as `settings` to `open_scribe`. Every value must be above zero.

    `max_children`: How many children this node accepts in one topic's tree. It redirects further
    joiners to its children.

    `replay_messages`: How many recent messages a publisher keeps, over all its topics, for
    subscribers that missed them. An older message that a subscriber lacks becomes a gap. Each
    topic's send buffer, and the credit for each child, is a tenth of this, up to 10,000.

    `replay_bytes`: The same limit in bytes. Each topic's send buffer, and the credit for each
    child, is a sixteenth of this, up to 2 MiB.

    `fetch_timeout`: How many seconds a subscriber waits for missing messages from a publisher that
    is silent. After that they become a gap. The publisher's later messages wait meanwhile.

    `forwarding_bytes`: How many bytes of messages may wait at this node for children and
    subscriptions. Beyond this, the largest backlogs are dropped, and their subscribers fetch the
    messages from the publishers. Batches that wait for a root at this node may take half as much
    again.

    `max_topics`: How many topics this node keeps publishing state for. Beyond this, it forgets the
    least recently used topic with its kept messages, and that topic's `sequence` may jump.
    """

    max_children: int = positive(8)
    replay_messages: int = positive(10_000)
    replay_bytes: int = positive(16 * MIB)
    fetch_timeout: float = positive(120.0)
    forwarding_bytes: int = positive(64 * MIB)
    max_topics: int = positive(10_000)

    @property
    def _batch_limit(self) -> tuple[int, int]:
        """The most messages and bytes in a batch.

        They are a small share of the replay buffer, so that what is in flight in a whole tree can
        still be fetched if it is lost.
        """
        messages = min(self.replay_messages // _BATCHES_IN_REPLAY, MAX_BATCH_MESSAGES)
        size = min(self.replay_bytes // _FULL_BATCHES_IN_REPLAY_BYTES, _MAX_BATCH_BYTES)
        return max(1, messages), max(1, size)

    @property
    def _window(self) -> tuple[int, int]:
        """The most messages and bytes that wait at a publisher or a root, or fly to one child."""
        return 2 * self._batch_limit[0], 4 * self._batch_limit[1]
