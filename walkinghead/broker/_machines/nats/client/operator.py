"""Lists, purges and deletes queues on JetStream."""

from collections.abc import Callable

from ....._core.errors import RefusedError
from ...messages import Done, Listed, ListQueues, Purge, QueueListing
from .exchange import Steps
from .fates import name_of_purge
from .jetstream import NO_STREAM, QUEUES, WORKERS, JetStream, Stream, check


def list_queues(
    request: ListQueues, jetstream: JetStream, tell: Callable[[object], None]
) -> Steps[None]:
    streams: list[Stream] = []
    offset = 0
    while True:
        query = {"subject": f"{QUEUES}.*", "offset": offset}
        page = check((yield from jetstream.call("STREAM.LIST", query)), "the list of queues")
        streams += map(Stream, page["streams"].items)
        if missing := [name.text for name in page["missing"].items]:
            jetstream.warn(f"these streams are offline, and not listed: {', '.join(missing):.200}")
        offset += (count := len(page["streams"].items) + len(missing))
        if not count or offset >= page["total"].number:
            break
    listings = []
    for stream in sorted(streams, key=lambda stream: stream.queue):
        workers = yield from jetstream.call(f"CONSUMER.INFO.{stream.name}.{WORKERS}")
        listing = QueueListing(
            name=stream.queue,
            messages=stream.state("messages"),
            bytes=stream.state("bytes"),
            unacknowledged=workers["num_ack_pending"].number,
            exhausted=0,
            producers=0,
            consumers=workers["num_waiting"].number,
        )
        listings.append(listing)
    tell(Listed(request.handle, tuple(listings)))
    tell(Done(request.handle, len(listings)))


def purge(request: Purge, jetstream: JetStream, tell: Callable[[object], None]) -> Steps[None]:
    """The note comes first, so that no producer finds its messages gone and no reason."""
    if (stream := (yield from jetstream.find(request.queue))) is None:
        raise RefusedError(f"there is no queue {request.queue}")
    count, before = stream.state("messages"), stream.state("last_seq") + 1
    if request.and_delete:
        answer = yield from jetstream.call(f"STREAM.DELETE.{stream.name}")
        if answer.error != NO_STREAM:  # Or it was our own first try that deleted it.
            check(answer, f"to delete {request.queue}")
    elif count:
        yield from jetstream.write_notes({name_of_purge(stream): {"before": before}})
        answer = yield from jetstream.call(f"STREAM.PURGE.{stream.name}", {"seq": before})
        count = check(answer, f"to purge {request.queue}")["purged"].number
    tell(Done(request.handle, count))
