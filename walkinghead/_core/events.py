"""What any machine may tell its owner."""

import attrs

from .errors import AuthenticationError, RefusedError
from .secret_hygiene import white_space_hint

HUNG_UP = (
    "it hung up without an answer, as a server does that is shutting down, "
    "that wants TLS or our certificate, or that speaks another protocol"
)


@attrs.frozen
class LogEvent:
    """A line for the logger `walkinghead.node`. Pass it to `Channel.emit`.

    `text`: The line to log.

    `warning`: If true, the line is logged at level WARNING, and otherwise at INFO.
    """

    text: str
    warning: bool = False


@attrs.define
class Wakeup:
    """Tells waiting tasks to test their conditions again. Pass it to `Channel.emit`.

    `Component.wait_until` does not need this, because it tests its condition after every input.

    `subject`: The object that the tasks are waiting on.
    """

    subject: object


@attrs.frozen
class DialFailure:
    """The reason why an address could not be reached.

    `reason`: Words that complete the sentence "the node at ADDRESS ...", such as "has not
    answered".

    `refusal`: The code with which the other end refused the link, such as "secret" or "version". It
    is empty if there was no refusal.

    `is_port_closed`: Whether nothing listens at the address, or a firewall rejected the connection.
    """

    reason: str
    refusal: str = ""
    is_port_closed: bool = False

    @property
    def is_final(self) -> bool:
        """Whether trying again would be useless, as after a wrong secret."""
        return self.refusal in ("secret", "version", "width", "mesh", "twin")

    def as_error(self, text: str) -> RefusedError:
        """Return an `AuthenticationError` for a wrong secret, and otherwise a `RefusedError`.

        `text`: The error's message.
        """
        return (AuthenticationError if self.refusal == "secret" else RefusedError)(text)


def refusal_failure(code: str, detail: str, our_version: int, *, secret: str) -> DialFailure:
    """Put the other end's refusal of a handshake into words."""
    hint = white_space_hint(secret)
    reason = {
        "secret": f"has another secret, or none{hint}" if secret else "wants a secret",
        "version": f"speaks protocol version {detail:.20}, and we {our_version}",
        "slow": f"gave the handshake up at its limit of {detail:.20} s",
        "full": f"is at its limit of {detail:.20} connections",
    }.get(code, f"refused us: {code:.80}")
    return DialFailure(reason, code)
