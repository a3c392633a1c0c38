"""The messages for queues, and the rules that both ends apply to a queue.

The design borrows from AMQP 1.0: a sender needs link credit, and a consumer settles each delivery
with a disposition. These terms are used throughout:

- A *handle* is a number that the client gives to one producer, consumer or request. It is new after
  each reconnect. A message for a handle that is not open is ignored.
- A producer's messages have *numbers*, from 1 within its session, by which repeats are dropped.
- A queue's messages have *sequences*, from 1 within the queue, by which consumers settle them.
- Credit is an absolute limit within an *epoch*. It only rises, so to give credit up, the client
  starts a new epoch at zero. It ignores a grant or a delivery from an earlier epoch.
- A consumer *takes* a delivery when its application receives it. Until then it is *prefetched*.

A message's usual path, in which * marks what leaves only after a commit:

    producer              broker                 consumer
    OpenProducer   ->                         <- OpenConsumer
                   <- ProducerOpened*
                              ConsumerOpened* ->
                   <- CreditGrant             <- Disposition (credit)
    ProducerBatch  ->
                   <- Receipts*      Deliver* ->
                                              <- Disposition (ack)
                   <- Receipts*   AckConfirm* ->
"""

import re
from random import Random

import attrs

from ...._core.arguments import expect
from ...._core.errors import BadNameError, LimitError
from ...._core.limits import Limits

DEAD_SUFFIX = ".dead"
"""A queue's dead letters go to the queue whose name has this added."""

MAX_JITTER = 1.25
NACKED = "its consumer nacked it"
OVERDUE = "its acknowledgement deadline passed"
CONSUMER_LOST = "its consumer crashed, or lost its connection"
EXPIRED = "it expired before its first attempt"
"""These four are the errors of jobs for which no consumer gave one."""

_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff]")


def check_queue_name(name: str, limits: Limits) -> None:
    """Raise `BadNameError` or `LimitError` if no queue may have this name."""
    expect("a queue's name", name, str)
    if not name:
        raise BadNameError("the queue's name is empty")
    if _UNPRINTABLE.search(name):
        raise BadNameError("the queue's name has a control character, or is not Unicode")
    # The suffix is not counted, so that every queue can have a dead-letter queue.
    if len(name.removesuffix(DEAD_SUFFIX).encode()) > limits.name_bytes:
        raise LimitError(f"the queue's name is past the limit of {limits.name_bytes} bytes")


def delay_after(attempts: int, first_delay: float, max_delay: float, rng: Random) -> float:
    """The exponential back-off, in seconds, of a message that has failed so many attempts.

    Jitter keeps messages that failed together from coming back together.
    """
    return min(first_delay * 2.0 ** min(attempts - 1, 64), max_delay) * rng.uniform(1, MAX_JITTER)


@attrs.frozen
class Refused:
    """The broker has closed a handle of any kind, or would not open it. Do not try again."""

    handle: int
    reason: str
    is_limit: bool = False
    """Whether the client raises `LimitError`, and not `RefusedError`."""


# From a producer.


@attrs.frozen
class OpenProducer:
    """Start or resume a producer's session. Any handle that it had before is detached."""

    handle: int
    queue: str
    session: str
    """The session's token, which the client chooses at random."""
    heard: int
    """The producer knows the outcome of every message up to this, so the broker may forget them."""
    wants_details: bool = False
    """Whether it takes results and duplicates, and answers them with `ReceiptsAck`."""


@attrs.define
class ProducerBatch:
    """Consecutive messages, within the producer's credit (AMQP's transfer)."""

    handle: int
    first: int
    """The number of the first payload."""
    payloads: tuple[bytes, ...]
    heard: int
    """As in `OpenProducer`."""


@attrs.frozen
class CreditRequest:
    """The producer is blocked: its credit does not cover its next message."""

    handle: int
    size: int
    """That message's bytes, or 0 to cancel the request."""


@attrs.frozen
class CreditReturn:
    """The producer gives up its unused credit, and any that is on its way. A new epoch starts."""

    handle: int


@attrs.frozen
class ReceiptsAck:
    """The producer has had so many of this handle's messages with `spans` or `duplicates`.

    The broker may forget what they said, with the results that came before them.
    """

    handle: int
    count: int


@attrs.frozen
class EndSession:
    """The producer will not be back, so the broker forgets its session. Its messages stay."""

    session: str


# To a producer.


@attrs.frozen
class OutcomeRange:
    """The messages numbered `first` to `last`, both included, had the same outcome."""

    first: int
    last: int
    fate: int
    """The value of an `Outcome`."""


@attrs.frozen
class Duplicate:
    """The message with this number was not added, since another had its `unique` text."""

    number: int
    original: str
    """That one's id. Its outcome and its result will be this message's too."""


@attrs.frozen
class JobResult:
    """What a consumer gave with its ack. It comes before the message's outcome does."""

    handle: int
    number: int
    result: bytes


@attrs.frozen
class ProducerOpened:
    """Answers `OpenProducer`. The producer then sends again whatever comes after `stored`."""

    handle: int
    key: int
    """The session's key. It differs from the last time if the broker had forgotten the session."""
    largest: int
    """The most bytes that a message may have."""
    stored: int
    """The number of the session's last message on the broker's disk."""
    spans: tuple[OutcomeRange, ...]
    """All the outcomes that the broker still remembers."""
    duplicates: tuple[Duplicate, ...] = ()


@attrs.define
class Receipts:
    """Tells a producer what a commit has stored about its messages."""

    handle: int
    stored: int
    """As in `ProducerOpened`."""
    spans: tuple[OutcomeRange, ...]
    """The outcomes that are new since the last message to this handle."""
    duplicates: tuple[Duplicate, ...] = ()


@attrs.frozen
class CreditGrant:
    """Link credit: send up to so many messages and bytes, counted from the start of the epoch."""

    handle: int
    epoch: int
    limit: int
    byte_limit: int


@attrs.frozen
class CreditRevoke:
    """Others need the room that this producer's credit reserves. It must send `CreditReturn`."""

    handle: int
    epoch: int


@attrs.frozen
class Full:
    """The queue has no room, or the broker's disk has none. That holds until the next grant."""

    handle: int
    is_disk: bool = False


@attrs.frozen
class Detached:
    """The handle is closed and its credit void, but the session goes on: open another handle.

    The broker sends this if a `CreditRevoke` went unanswered, if a batch did not fit the disk, or
    if the session was resumed or ended elsewhere.
    """

    handle: int


# From a consumer.


@attrs.frozen
class Attempt:
    """Names one delivery of a message, so that a late nack cannot hit a later delivery."""

    sequence: int
    number: int
    """1 for the message's first delivery."""


@attrs.frozen
class Extension:
    """Moves a delivery's deadline to `ms` milliseconds from now."""

    attempt: Attempt
    ms: int


@attrs.frozen
class OpenConsumer:
    """Start to consume. Nothing is delivered until a `Disposition` gives credit."""

    handle: int
    queue: str
    prefetch: int
    """The most unsettled messages that it may hold, taken or not."""
    deadline_ms: int
    """How long it has to settle a message, from when it takes it."""
    client: str = ""
    """Names the client. With none, a broker that restarts does not wait for this consumer."""
    key: int = 0
    """The queue's key on the last connection. The next two count only if it is still the same."""
    acks: tuple[int, ...] = ()
    """As in `Disposition`: those that have not been confirmed."""
    claims: tuple[Extension, ...] = ()
    """The deliveries that it has yet to settle. A broker that has restarted leaves them with it."""
    takes_options: bool = False
    """Whether its messages may keep their options. If not, it gets the bare payloads."""


@attrs.frozen
class Reopened:
    """The client has opened all its consumers on this connection, so it claims nothing more."""

    client: str


@attrs.define
class Disposition:
    """A consumer settles deliveries and gives credit (AMQP's disposition and flow, in one)."""

    handle: int
    serial: int
    """Counts this consumer's dispositions. `AckConfirm` repeats it."""
    taken: int
    """How many deliveries the application has taken in this epoch."""
    limit: int
    """Link credit: how many deliveries the broker may send in this epoch, in all."""
    acks: tuple[int, ...] = ()
    """The sequences of messages that have been processed, in whichever attempt."""
    nacks: tuple[Attempt, ...] = ()
    """Attempts that failed."""
    releases: tuple[Attempt, ...] = ()
    """Attempts that are given back, and do not count."""
    extensions: tuple[Extension, ...] = ()


@attrs.frozen
class AckWithResult:
    """An ack that has a result. It is confirmed with the next `Disposition`."""

    handle: int
    key: int
    """The queue's key. The ack counts only if it is still the same."""
    sequence: int
    result: bytes


@attrs.frozen
class NackDetails:
    """Goes with a nack in the next `Disposition`."""

    handle: int
    sequence: int
    reason: str
    has_delay: bool
    delay_ms: int
    """With `has_delay`, it takes the place of the back-off."""


@attrs.frozen
class Drain:
    """The consumer drops what it has prefetched, and starts a new epoch with no credit.

    The broker releases those messages. AMQP's drain only uses up the credit.
    """

    handle: int


@attrs.frozen
class CloseConsumer:
    """Close the handle. What the consumer has not settled goes back to the queue."""

    handle: int


# To a consumer.


@attrs.frozen
class ConsumerOpened:
    """Answers `OpenConsumer`."""

    handle: int
    key: int
    """The queue's key. A queue that is made anew has another, and the old sequences are void."""


@attrs.define
class Deliver:
    """Messages for a consumer, within its credit. The first three tuples have an item for each."""

    handle: int
    epoch: int
    sequences: tuple[int, ...]
    attempts: tuple[int, ...]
    payloads: tuple[bytes, ...]
    origins: tuple[int, ...] = ()
    """Five numbers for each stretch of messages that were stored together: how many they are, their
    sender, the number and the sequence with which that batch began, and when it was stored."""
    expires_ms: int = 0
    """Unless 0, one of them expires so long from now, and must then be given back if untaken."""


@attrs.define
class AckConfirm:
    """The effects of every `Disposition` up to this serial are on disk."""

    handle: int
    serial: int


@attrs.frozen
class Overdue:
    """A taken message missed its deadline. Nothing more comes until the next `Disposition`."""

    handle: int


@attrs.frozen
class Suspended:
    """Prefetched messages missed their deadline, and were taken back. Answer with `Drain`."""

    handle: int
    epoch: int


@attrs.frozen
class Drained:
    """Answers `Drain`: no delivery of an earlier epoch is on its way, so credit may be given."""

    handle: int
    epoch: int
    """The new epoch."""


# An operator's requests, and their answers.


@attrs.frozen
class ListQueues:
    """Asks for a listing of every queue. The answer is any number of `Listed`, and `Done`."""

    handle: int


@attrs.frozen
class Goodbye:
    """A client of a folder is closing, so nothing need wait for its return. The answer is `Done`.

    Its process may run on, and a host that was handing over may have ignored its last messages.
    """

    handle: int
    client: str


@attrs.frozen
class Purge:
    """Remove all of a queue's messages but those that consumers hold, or the whole queue."""

    handle: int
    queue: str
    and_delete: bool = False


@attrs.frozen(kw_only=True)
class QueueListing:
    """A snapshot of one queue, from `Client.list_queues`.

    `name`: The queue's name.

    `messages`: How many messages the queue holds, including unacknowledged ones.

    `bytes`: The total size of those messages. On NATS this includes their headers.

    `unacknowledged`: How many messages consumers hold now.

    `exhausted`: How many messages have used all their attempts, and wait for room in the
    dead-letter queue. It is 0 on NATS.

    `producers`: How many producers the queue has. This includes closed ones whose sessions are
    kept, or whose receipts are pending. It is 0 on NATS.

    `consumers`: How many consumers are open. On NATS it counts those that are waiting for messages.

    `scheduled`: How many messages are waiting for their time or for a retry.

    `oldest_age`: How many seconds the oldest due message has waited for its first attempt.
    """

    name: str
    messages: int
    bytes: int
    unacknowledged: int
    exhausted: int
    producers: int
    consumers: int
    scheduled: int = attrs.field(default=0, eq=False)
    oldest_age: float = attrs.field(default=0.0, eq=False)


@attrs.frozen
class Listed:
    """Part of the answer to `ListQueues`."""

    handle: int
    queues: tuple[QueueListing, ...]


@attrs.frozen
class Done:
    """Ends the answer to a request."""

    handle: int
    count: int
    """How many things were found, or were changed."""
    has_more: bool = False
    """Whether the answer was cut short, because it had grown large."""
