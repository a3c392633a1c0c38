"""Each message's name on the wire, and the lane that it travels in.

A connection keeps order within a lane, but not between lanes. Control messages have their own, so
that payloads hold up neither credit nor acknowledgements. A message that must not overtake
payloads, such as `CreditReturn` or `Drained`, travels with them.

No message is changed once it is sent. Those that every call makes are not frozen all the same,
since freezing doubles the cost of making one.
"""

import attrs

from ...._core.codec import MessageCodec
from ...._core.convert import strict_converter
from . import jobs, locks, queues, store, topics
from .common import Welcome
from .payload_block import PayloadBlock

_CONTROL: dict[str, type] = {
    "Welcome": Welcome,
    "Refused": queues.Refused,
    "ListQueues": queues.ListQueues,
    "Purge": queues.Purge,
    "Goodbye": queues.Goodbye,
    "Listed": queues.Listed,
    "Done": queues.Done,
    "ProducerOpened": queues.ProducerOpened,
    "Receipts": queues.Receipts,
    "Grant": queues.CreditGrant,
    "Recall": queues.CreditRevoke,
    "Full": queues.Full,
    "Detached": queues.Detached,
    "OpenConsumer": queues.OpenConsumer,
    "Reopened": queues.Reopened,
    "Report": queues.Disposition,
    "Rest": queues.Drain,
    "CloseConsumer": queues.CloseConsumer,
    "Noted": queues.AckConfirm,
    "Overdue": queues.Overdue,
    "Heard": queues.ReceiptsAck,
    "JobResult": queues.JobResult,
    "AckWithResult": queues.AckWithResult,
    "NackDetails": queues.NackDetails,
    "GetJob": jobs.GetJob,
    "Peek": jobs.Peek,
    "JobFound": jobs.JobFound,
    "Redrive": jobs.Redrive,
    "Cancel": jobs.Cancel,
    "Configure": jobs.Configure,
    "PutSchedule": jobs.PutSchedule,
    "DeleteSchedule": jobs.DeleteSchedule,
    "ListSchedules": jobs.ListSchedules,
    "ScheduleFound": jobs.ScheduleFound,
    "ReadBackup": jobs.ReadBackup,
    "EndStoreSession": store.EndStoreSession,
    "Acquire": locks.Acquire,
    "LockState": locks.LockState,
    "LockDenied": locks.LockDenied,
    "Release": locks.Release,
    "Confirm": topics.Confirm,
    "Intake": topics.SubscriptionProgress,
}
_STORED_DATA: dict[str, type] = {
    "OpenProducer": queues.OpenProducer,
    "Run": queues.ProducerBatch,
    "Want": queues.CreditRequest,
    "Returned": queues.CreditReturn,
    "EndSession": queues.EndSession,
    "ConsumerOpened": queues.ConsumerOpened,
    "Deliver": queues.Deliver,
    "Suspended": queues.Suspended,
    "Rested": queues.Drained,
    "BackupPart": jobs.BackupPart,
    "OpenStoreSession": store.OpenStoreSession,
    "StoreSessionOpened": store.StoreSessionOpened,
    "GetKey": store.GetKey,
    "ListKeys": store.ListKeys,
    "PutKey": store.PutKey,
    "DeleteKey": store.DeleteKey,
    "IncrementKey": store.IncrementKey,
    "Answer": store.Answer,
    "PollWatch": store.PollWatch,
    "CloseWatch": store.CloseWatch,
    "Changes": store.Changes,
}
_TOPIC_DATA: dict[str, type] = {
    "OpenTopics": topics.OpenTopics,
    "TopicsOpened": topics.TopicsOpened,
    "EndTopics": topics.EndTopics,
    "Publish": topics.Publish,
    "WantCredit": topics.WantCredit,
    "WaiveCredit": topics.WaiveCredit,
    "WantConfirm": topics.WantConfirm,
    "Change": topics.Subscribe,
    "Changed": topics.SubAck,
    "Next": topics.BatchHeader,
    "Batch": topics.Batch,
    "Skipped": topics.Skipped,
}
_LANES = (_CONTROL, _STORED_DATA, _TOPIC_DATA)
LANE_OF = {kind: lane for lane, kinds in enumerate(_LANES) for kind in kinds.values()}

_CONVERTER = strict_converter(for_msgpack=True)
_CONVERTER.register_structure_hook(PayloadBlock, PayloadBlock.from_wire)
_CONVERTER.register_unstructure_hook(PayloadBlock, PayloadBlock.to_wire)
MESSAGES = MessageCodec(_CONTROL | _STORED_DATA | _TOPIC_DATA, _CONVERTER)


@attrs.define
class Encoded:
    """A message that is ready for the wire. Many connections can share one."""

    lane: int
    data: bytes


def encode(message: object) -> Encoded:
    """Encode a message, unless it is `Encoded` already."""
    if isinstance(message, Encoded):
        return message
    return Encoded(LANE_OF[type(message)], MESSAGES.encode(message))
