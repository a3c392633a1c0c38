"""The client transport for `nats://` URLs."""

import math
from collections import deque
from collections.abc import Callable
from functools import partial
from random import Random
from typing import Any, cast
from weakref import WeakKeyDictionary

from ...._core.address import Address
from ...._core.errors import RefusedError, UnreachableError
from ...._core.events import DialFailure, LogEvent
from ...._core.identity import random_token
from ...._core.limits import Limits
from ...._core.machine import LinkState
from ...._core.outbox import Link, LinkOutbox
from ..._machines.client.client import ClientMachine, Endpoint
from ..._machines.client.store import StoreClient
from ..._machines.client.topics import TopicClient
from ..._machines.client.transports import ClientConfig, ClientTransport
from ..._machines.protocol import jobs, store
from ..._machines.protocol.common import Welcome
from ..._machines.protocol.locks import Acquire, Release
from ..._machines.protocol.queues import (
    CloseConsumer,
    EndSession,
    ListQueues,
    OpenConsumer,
    OpenProducer,
    Purge,
)
from ..._machines.protocol.topics import FOR_BROKER
from ..._machines.server.config import WallClock
from ..wire import Err, Msg, Pong
from . import admin, job_requests, later
from .ack_pending import LateAcks
from .api_response import SafeJson
from .buckets import TTL_VERSION
from .connection import Connection
from .consumer import NatsConsumer
from .envelope import HEADER_BYTES
from .jetstream import JetStream
from .locks import NatsLocks
from .producer import NatsProducer
from .request_mux import Coroutine, RequestMux, Task
from .sequences import SubjectSequences
from .settings import Login, NatsSettings
from .store import NatsStores
from .topics import NatsTopics
from .watch import NatsWatch

MAX_NAME_BYTES = 1024
"""A subject and a reply subject must both fit in one of a server's control lines."""
OUTAGE_WARNING_DELAY = 5.0
"""For how many seconds a JetStream request fails before that is logged."""
MAX_IDLE_FORWARDERS = 64
"""One outlives its queue's consumers, which may be opened and closed for each job."""
_NO_INFO = "has not answered, and a walkinghead broker there would need tcp://"
FEATURES = {
    **dict.fromkeys(("headers", "unique", "results", "nack"), (0, 0)),
    **dict.fromkeys(("get_job", "peek", "redrive", "configure_queue"), (0, 0)),
    **dict.fromkeys(("open_store", "lock"), (0, 0)),
    "ttl": TTL_VERSION,
    "delay": later.DELAY_VERSION,
    "schedule": later.SCHEDULE_VERSION,
}
"""Those of our broker's that NATS has, each with the first version of the server that does."""
_REQUESTS: dict[type, Callable[[Any, JetStream], Coroutine[None]]] = {
    ListQueues: admin.list_queues,
    Purge: admin.purge,
    jobs.Configure: admin.configure,
    jobs.GetJob: job_requests.get_job,
    jobs.Peek: job_requests.peek,
    jobs.Redrive: job_requests.redrive,
    jobs.PutSchedule: later.put_schedule,
    jobs.DeleteSchedule: later.delete_schedule,
    jobs.ListSchedules: later.list_schedules,
}


class NatsTransport(ClientTransport):
    """A machine that stands in for our broker, by means of a connection to a NATS cluster.

    The client's machines send it what they would send our broker. It routes each message to
    `NatsTopics`, `NatsStores`, a producer, a consumer, a watch, a claim or an admin task, and those
    reply as our broker would. It has a driver of its own.

    It is connecting, logged in, or closed after a final failure. Topics, consumers, watches, claims
    and admin tasks end with each connection, and the client opens them again. Producer sessions,
    calls on stores, late acks and the numbering of published messages outlive connections.

    Invariant: the mux is connected exactly while the connection is logged in, and the client never
    believes itself connected at another time.
    """

    def __init__(
        self,
        client: ClientMachine,
        topic_client: TopicClient,
        store_client: StoreClient,
        config: ClientConfig,
        *,
        servers: tuple[Address, ...],
        login: Login,
        has_tls: bool,
        settings: NatsSettings,
        limits: Limits,
        clock: WallClock,
        rng: Random,
        out: LinkOutbox,
        now: float,
    ) -> None:
        super().__init__(client, config, now)
        self._topic_client, self._limits = topic_client, limits
        self._connection = Connection(
            servers=servers, login=login, has_tls=has_tls, owner=self, rng=rng, out=out, now=now
        )
        self._mux = RequestMux(random_token(rng, 24), self._connection.write)
        self._jetstream = JetStream(
            self._mux,
            settings,
            limits,
            clock,
            rng,
            self._to_client,
            self._handle_failure,
            self._warn,
        )
        self._stores = NatsStores(self._jetstream, store_client)
        self._locks = NatsLocks(self._jetstream)
        self._watches: dict[int, NatsWatch] = {}
        """Those of this connection, by handle."""
        self._logins = 0
        self._forwarders: dict[str, later.Forwarder] = {}
        """By queue, for those that this connection's consumers have opened."""
        client.explain_lack = self._explain_lack
        self._topics: NatsTopics | None = None
        self._sequences = SubjectSequences()
        self._sessions: dict[str, NatsProducer] = {}
        """Each producer, by its session."""
        self._endpoints: dict[int, NatsProducer | NatsConsumer] = {}
        """The producers and consumers that are open on this connection, by handle."""
        self._closing: deque[NatsConsumer] = deque()
        """Closed consumers, from the oldest whose acks or naks are still unconfirmed."""
        self._admin_tasks: list[Task] = []
        self._late_acks = WeakKeyDictionary[Endpoint, LateAcks]()
        """One for each of the client's consumers, which outlive connections."""
        self._logged_in_at = self._failing_at = -math.inf
        self._last_warning = ""

    @property
    def deadline(self) -> float:
        return min(super().deadline, self._connection.deadline, self._mux.deadline)

    def is_written(self) -> bool:
        connection = self._connection
        is_sent = self.deadline != -math.inf and not connection.unsent_bytes
        return is_sent or not connection.is_logged_in

    def is_safe_to_exit(self) -> bool:
        self._prune_closing()
        return self.is_written() and not (self._closing and self._connection.is_logged_in)

    def _prune_closing(self) -> None:
        while self._closing and not self._closing[0].is_busy:
            self._closing.popleft()

    def close(self, now: float) -> None:
        self._connection.close()

    # From the driver.

    def handle_message(self, link: Link, message: object, now: float) -> None:
        self._mux.now = now
        self._connection.handle_message(link, message, now)
        self._update_reading(now)

    def handle_link(self, link: Link, state: LinkState, now: float) -> None:
        self._mux.now = now
        self._connection.handle_link(link, state, now)

    def handle_deadline(self, now: float) -> None:
        self._mux.now = now
        super().handle_deadline(now)
        self._mux.handle_deadline()
        self._connection.handle_deadline(now)
        self._update_reading(now)

    def handle_stored(self, now: float) -> None:
        """Do nothing, since this machine stores no records."""

    # From the connection.

    def handle_logged_in(self, info: SafeJson, now: float) -> None:
        limits, jetstream = self._limits, self._jetstream
        size = min(limits.message_bytes, info["max_payload"].number - HEADER_BYTES)
        jetstream.server_info, jetstream.message_bytes = info, size
        self._logins += 1
        self._logged_in_at, self._last_warning = now, ""
        self._topics = NatsTopics(self._logins, self._topic_client, self._sequences, jetstream)
        self._mux.handle_connected()
        name_bytes = min(limits.name_bytes, MAX_NAME_BYTES)
        features = [name for name, first in FEATURES.items() if jetstream.server_version >= first]
        buffer = limits.buffer_messages, limits.buffer_bytes
        result_bytes = min(
            size, (jetstream.max_payload - HEADER_BYTES) * 3 // 4
        )  # It is in base64.
        welcome = Welcome(size, name_bytes, *buffer, tuple(features), result_bytes)
        self._handle_welcome(welcome, now)
        # A producer that ended while disconnected sent no `EndSession`. The others reopen now.
        live = {each.session for each in self._client.sends if isinstance(each, OpenProducer)}
        self._sessions = {key: each for key, each in self._sessions.items() if key in live}

    def _explain_lack(self, feature: str) -> str:
        if first := FEATURES.get(feature):
            version = self._jetstream.server_info["version"].text
            return (
                f"the NATS server is {version:.20}, and that needs {first[0]}.{first[1]} or later"
            )
        return "NATS servers do not have that"

    def handle_op(self, op: list[Msg] | Pong | Err, now: float) -> None:
        if isinstance(op, list):
            self._mux.handle_msgs(op)
        elif isinstance(op, Pong):
            self._mux.handle_pong()
        elif any(sign in op.text.lower() for sign in ("permissions", "subscriptions", "subject")):
            # The error does not say which op was refused, and none may appear to have worked.
            self._give_up(RefusedError(f"the NATS server refused us: {op.text:.300}"), now)
        else:
            self._warn(f"the NATS server at {self._connection.address} said: {op.text:.200}")

    def handle_lost(self, now: float) -> None:
        self._handle_disconnected(now)
        self._topics = None
        if self._mux.is_connected:
            endpoints, self._endpoints = self._endpoints, {}
            tasks, self._admin_tasks = self._admin_tasks, []
            for task in tasks:
                self._mux.cancel(task)
            while self._forwarders:
                self._forwarders.popitem()[1].close()
            for endpoint in endpoints.values():
                if isinstance(endpoint, NatsProducer):
                    endpoint.handle_lost()
                else:
                    endpoint.close(is_lost=True)
            self._jetstream.checked_streams.handle_lost()  # Before the mux resumes the tasks.
            self._mux.handle_lost()
            while self._watches:
                self._watches.popitem()[1].close()
            self._locks.handle_lost()
        self._give_up_if_refused(now)

    def send_heartbeat(self) -> None:
        self._mux.send_heartbeat()

    # From the client.

    def _send(self, message: object) -> None:
        if self._topics is None:
            return
        jetstream = self._jetstream
        match message:
            case _ if isinstance(message, FOR_BROKER):
                self._topics.handle_message(message)
            case OpenProducer(handle, queue, session):
                if session not in self._sessions:
                    self._sessions[session] = NatsProducer(queue, session, jetstream)
                self._endpoints.pop((producer := self._sessions[session]).handle, None)
                self._endpoints[handle] = producer
                producer.open(handle)
            case EndSession(session):
                if ended := self._sessions.pop(session, None):
                    self._endpoints.pop(ended.handle, None)
                    ended.handle_lost()
            case OpenConsumer(handle):
                late_acks = LateAcks()
                if opener := self._client.endpoint_of(handle):
                    late_acks = self._late_acks.setdefault(opener, late_acks)
                self._endpoints[handle] = NatsConsumer(message, jetstream, late_acks)
                if jetstream.server_version >= later.DELAY_VERSION:
                    self._start_forwarder(message.queue)
            case CloseConsumer(handle):
                if isinstance(consumer := self._endpoints.pop(handle, None), NatsConsumer):
                    consumer.close(is_lost=False)
                    self._closing.append(consumer)
                    self._prune_closing()
            case store.PollWatch(handle, name, prefix):
                if handle not in self._watches:
                    self._watches[handle] = NatsWatch(jetstream, self._stores.bucket(name), prefix)
                self._watches[handle].handle_poll(message)
            case store.CloseWatch(handle) if watch := self._watches.pop(handle, None):
                watch.close()
            case Acquire() | Release():
                self._locks.handle_message(message)
            case _ if isinstance(message, store.OpenStoreSession | store.Read | store.Write):
                self._stores.handle_message(message)
            case _ if answer := _REQUESTS.get(type(message)):
                self._start_admin_task(answer(message, jetstream), cast(Purge, message).handle)
            case _ if endpoint := self._endpoints.get(getattr(message, "handle", 0)):
                endpoint.handle_message(message)

    def _start_forwarder(self, queue: str) -> None:
        if queue not in self._forwarders:
            self._forwarders[queue] = later.Forwarder(self._jetstream, queue)
        if len(self._forwarders) > len(self._endpoints) + MAX_IDLE_FORWARDERS:
            used = {
                each.queue for each in self._endpoints.values() if isinstance(each, NatsConsumer)
            }
            for idle in self._forwarders.keys() - used:
                self._forwarders.pop(idle).close()

    def _start_admin_task(self, coroutine: Coroutine[None], handle: int) -> None:
        self._admin_tasks = [task for task in self._admin_tasks if not task.is_done]
        refuse = partial(self._jetstream.refuse, handle)
        self._admin_tasks.append(self._mux.start(coroutine, refuse))

    def _to_client(self, message: object) -> None:
        self._client.handle_message(message, self._mux.now)

    def _update_reading(self, now: float) -> None:
        """Pause reading while a subscription is full, unless something else awaits the server."""
        is_full = self._topics is not None and self._topics.is_full
        is_needed = is_full and (
            self._endpoints
            or self._locks.claims
            or self._mux.awaits_replies
            or self._topic_client.awaits_answers
        )
        self._connection.set_paused(is_full and not is_needed, now)

    def _handle_failure(self, reason: str, since: float) -> None:
        """Warn of a JetStream request that keeps failing, and give up at `reconnect_timeout`.

        A cluster with no quorum counts as unreachable, even though one of its servers answers.
        """
        if not self._mux.is_connected:
            return
        now, since = self._mux.now, max(since, self._logged_in_at)
        if now > since + (timeout := self._config.reconnect_timeout):
            self._give_up(UnreachableError(f"gave up after {timeout:g} s: {reason}"), now)
        elif now > since + OUTAGE_WARNING_DELAY:
            if since > self._failing_at:  # Failures that overlap are one outage, logged once.
                self._client.emit(LogEvent(f"{reason}; trying again", warning=True))
            self._failing_at = now

    def _warn(self, text: str) -> None:
        if text != self._last_warning:
            self._last_warning = text
            self._client.emit(LogEvent(text, warning=True))

    def _stop_dialling(self, now: float) -> None:
        self._connection.close()
        self._topics = None
        self._client.handle_lost(now)
        self._mux.close()

    def _failure(self) -> DialFailure | None:
        return self._connection.failure

    def _describe_failure(self) -> str:
        complaint = failure.reason if (failure := self._failure()) else _NO_INFO
        return f"the NATS server at {self._connection.failed_at} {complaint}"

    def _describe_broker(self) -> str:
        return f"the NATS server at {self._connection.address}"

    def statistics(self) -> int:
        return self._logins

    def check_invariants(self) -> None:
        assert self._mux.is_connected == self._connection.is_logged_in
        assert self._connection.is_logged_in or not self._client.is_connected
