"""What a node asks of each protocol machine that it runs."""

import enum
import inspect
import math
from collections.abc import Collection

from ..._core.address import Address
from ..._core.errors import ProtocolError
from ..._core.events import DialFailure


class PeerChange(enum.Enum):
    """What has happened to a link, as reported to `Machine.handle_peer`.

    After any of these changes, messages in either direction may have been lost.

    `LINKED`: There is a link to the peer. It may replace an earlier link.

    `UNLINKED`: The link has closed.

    `TIMED_OUT`: The node has closed the link, because the peer was silent.

    `RESET`: The link is still open, but one end has opened the component anew, or has received a
    bad message.
    """

    LINKED = "linked"
    UNLINKED = "unlinked"
    TIMED_OUT = "timed out"
    RESET = "reset"


class Machine:
    """The base class of a protocol's state machine. Override the inputs that the protocol needs.

    A machine does no I/O, reads no clock, and takes random numbers only from `Channel.rng`. The
    same object can therefore run under trio and in a test with no event loop. The last argument of
    each input is `now`, a monotonic time in seconds. That time means nothing to another process, so
    never send or store it.

    `handle_message` may raise `ProtocolError`. Any other exception from a `handle_` method is a
    bug, and stops the node.
    """

    @property
    def deadline(self) -> float:
        """The time at which the machine next wants `handle_deadline`, or `math.inf`.

        The node reads it again after each input. A subclass may override the property, or declare a
        plain attribute `deadline: float`.
        """
        return math.inf

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        if cls.deadline is Machine.deadline:  # So that `self.deadline = ...` works too.
            cls.deadline = math.inf  # type: ignore[method-assign, assignment]
        for name, method in vars(cls).items():
            if name.startswith("handle_") and inspect.iscoroutinefunction(method):
                raise TypeError(f"{cls.__name__}.{name} must not be async: a machine never waits")

    def handle_deadline(self, now: float) -> None:
        """Do the work that is due, so that `deadline` becomes later than `now`.

        The call may come early, so compare `now` with the machine's own times.
        """

    def handle_message(self, peer: str, data: bytes, now: float) -> None:
        """Handle a message from the same protocol at another node.

        Raise `ProtocolError` to refuse the message. The node then logs the error, and resets the
        channel at both ends.

        `peer`: The sender's id.

        `data`: The bytes that the sender passed to `Channel.send`.
        """
        raise ProtocolError(f"{type(self).__name__} defines no handle_message")

    def handle_peer(self, peer: str, change: PeerChange, now: float) -> None:
        """Handle a change to a link. If the peer is still linked, resend what it must know.

        `peer`: The id of the node at the other end.

        `change`: A `PeerChange` that says what happened.
        """

    def handle_undelivered(self, peer: str, now: float) -> None:
        """Handle the news that `peer` dropped a message, because it lacks this component."""

    def handle_dial(self, address: Address, outcome: str | DialFailure, now: float) -> None:
        """Handle the end of a `Channel.dial`, or of a `keep_links` dial that made no new link.

        `address`: The address that was dialled.

        `outcome`: The id of the node at that address, or a `DialFailure`.
        """

    def peers_in_use(self) -> Collection[str]:
        """Return the peers whose on-demand links should stay open even while they are idle."""
        return ()

    def check_invariants(self) -> None:
        """Raise `AssertionError` if the state is impossible. Simulations call this at each step."""
