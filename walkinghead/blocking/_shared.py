"""`shared_client`, for programs that have no place for a `with` block."""

import functools
import inspect
import math
import os
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from typing import Any

import trio

from .._core.address import Address
from .._core.errors import WalkingheadError
from .._core.limits import Limits
from .._runtime.tls import Tls
from ..broker import BrokerSettings, NatsSettings, UdpSettings
from ..broker._url import parse_url
from ._broker import Client, connect
from ._waiting import deadline_after, time_left


class _SharedClient(Client):
    """Passes each call to this process's own client, which it opens at the first call.

    A method looks that client up when it is called, so one that was saved before a fork works too.
    """

    def __init__(self, options: dict[str, Any]) -> None:
        self.options = options
        self._lock = threading.RLock()
        self._opened: tuple[AbstractContextManager[Client], Client] | None = None

    def __repr__(self) -> str:
        return f"<shared Client of {self.options['url']}>"

    @property
    def id(self) -> str:
        return self._client(None).id

    @property
    def is_connected(self) -> bool:
        return bool((client := self._usable()) and client.is_connected)

    @property
    def is_hosting(self) -> bool:
        return bool((client := self._usable()) and client.is_hosting)

    def _usable(self) -> Client | None:
        if (opened := self._opened) is None:
            return None
        client = opened[1]
        return None if client._portal.is_closed or client._inner._has_failed else client

    def _client(self, timeout: float | None) -> Client:
        if client := self._usable():
            return client
        deadline = deadline_after(timeout)
        if not self._lock.acquire(timeout=-1 if deadline == math.inf else timeout or 0):
            raise TimeoutError("the timeout has passed")
        try:
            if client := self._usable():
                return client
            failed, self._opened = self._opened, None
            if failed:
                with suppress(WalkingheadError, trio.ClosedResourceError):  # Its calls said why.
                    failed[0].__exit__(None, None, None)
            block = connect(**self.options, timeout=time_left(deadline))
            self._opened = block, block.__enter__()
            return self._opened[1]
        finally:
            self._lock.release()

    def _forget_parents(self) -> None:
        _inherited.append(self._opened)
        self._lock, self._opened = threading.RLock(), None


def _forwarding(method: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(method)
    def forward(self: _SharedClient, /, *arguments: Any, **keywords: Any) -> Any:
        if (client := self._usable()) is None:
            deadline = deadline_after(timeout := keywords.get("timeout"))
            client = self._client(timeout)
            if timeout is not None:
                keywords["timeout"] = time_left(deadline)
        return method(client, *arguments, **keywords)

    return forward


for _name, _method in inspect.getmembers(Client, inspect.isfunction):
    if not _name.startswith("_"):
        setattr(_SharedClient, _name, _forwarding(_method))

_clients: list[_SharedClient] = []
_inherited: list[object] = []
"""A child keeps its parent's clients, since collecting one would run its cleanup."""


def shared_client(
    url: str | Address,
    *,
    secret: str | None = None,
    tls: Tls | None = None,
    connect_timeout: float = 30.0,
    reconnect_timeout: float = math.inf,
    limits: Limits = Limits(),
    udp_settings: UdpSettings = UdpSettings(),
    nats_settings: NatsSettings = NatsSettings(),
    broker_settings: BrokerSettings = BrokerSettings(),
) -> Client:
    """Return a client that lasts as long as the process, and needs no `with` block.

    It is safe to call this at import time, and equal arguments return the same client. The client
    connects at its first use, connects again in a forked child, and flushes and closes when the
    process exits. If it has ended with an error, its next use connects again. Threads may share it.

    `url`, `secret`, `tls`, `connect_timeout`, `reconnect_timeout`, `limits`, `udp_settings`,
    `nats_settings`, `broker_settings`: As for `connect`.
    """
    options = dict(locals())
    if (path := parse_url(url).path) and not path.startswith("~"):
        options["url"] = f"file:{os.path.abspath(path)}"  # The process may yet change its folder.
    if not any(each.options == options for each in _clients):
        _clients.append(_SharedClient(options))
    return next(
        each for each in _clients if each.options == options
    )  # Another thread may be first.


def _reset_in_child() -> None:
    for client in _clients:
        client._forget_parents()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_reset_in_child)
