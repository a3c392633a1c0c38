"""`Lock`, which one of a broker's clients holds at a time."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import trio

from .._core.errors import LockLostError
from .._runtime.driver import CLOSE_TIMEOUT
from .._runtime.lifetime import open_background
from .._runtime.system import this_system
from ._connection import ClientConnection
from ._machines.client.lock import LockClaim, Phase

DEFAULT_LEASE = 10.0
RELEASE_TIMEOUT = 2.0
"""How long the end of a block waits for the broker. The release goes on by itself after that."""


class Lock:
    """A lock that has been acquired, made by `Client.lock`."""

    def __init__(self, connection: ClientConnection, claim: LockClaim) -> None:
        self._claim, self._clock = claim, connection.driver.now
        self._has_lapsed = False

    def __repr__(self) -> str:
        return f"<Lock {self.name!r}, token {self.fencing_token}>"

    @property
    def name(self) -> str:
        """The name of the lock."""
        return self._claim.name

    @property
    def fencing_token(self) -> int:
        """An integer of up to 64 bits that is higher than the token of every earlier holder.

        Send it with each write to the resource that the lock protects. That resource should refuse
        a token lower than one it has already seen.
        """
        return self._claim.token

    @property
    def is_held(self) -> bool:
        """Whether the lease is still valid. Once this is false, it stays false."""
        self._has_lapsed = self._has_lapsed or self._clock() >= self._claim.valid_until
        return not self._has_lapsed


@asynccontextmanager
async def hold_lock(
    connection: ClientConnection, name: str, lease_ms: int, *, may_wait: bool
) -> AsyncIterator[Lock]:
    """See `Client.lock`."""
    rng, now = this_system().secure_random(), trio.current_time()
    claim = LockClaim(connection.machine, name, lease_ms, rng, now, may_wait=may_wait)
    release_timeout = CLOSE_TIMEOUT

    async def cancel_when_lost(scope: trio.CancelScope) -> None:
        await connection.wait_until(lambda: claim.phase is not Phase.HOLDING, claim)
        scope.cancel()

    connection.apply(connection.machine.add, claim, now)
    try:
        await connection.wait_until(lambda: claim.phase is not Phase.WAITING, claim)
        if claim.error:
            raise claim.error.with_traceback(None)
        lock = Lock(connection, claim)
        async with open_background() as nursery:
            nursery.start_soon(cancel_when_lost, nursery.cancel_scope)
            yield lock
        if not lock.is_held:
            raise claim.error or LockLostError(f"the lock {name} is lost: its lease ran out")
        release_timeout = RELEASE_TIMEOUT
    finally:
        connection.apply(claim.release, trio.current_time())
        if claim.token:
            with trio.move_on_after(release_timeout, shield=True):
                await connection.wait_until(lambda: claim.phase is not Phase.RELEASING, claim)
