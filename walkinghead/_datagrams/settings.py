"""How a link resends. The client chooses, for both directions."""

from typing import Final, Literal

import attrs

from .._core.arguments import expect, like, positive

ARQS: Final = ("selective", "go-back-n")
"""The kinds of automatic repeat request. A Connect names one by its index here."""
MAX_WINDOW = 1024
MIN_FIXED_TIMEOUT, MAX_FIXED_TIMEOUT = 0.01, 10.0


def _check_arq(_: object, __: object, arq: str) -> None:
    if arq not in ARQS:
        raise ValueError(f"arq must be {' or '.join(ARQS)}")


def _check_timeout(_: object, __: object, timeout: float | None) -> None:
    expect("resend_timeout", timeout, int | float | None)
    if timeout is not None and not MIN_FIXED_TIMEOUT <= timeout <= MAX_FIXED_TIMEOUT:
        bounds = f"{MIN_FIXED_TIMEOUT:g} to {MAX_FIXED_TIMEOUT:g}"
        raise ValueError(f"resend_timeout must be from {bounds} seconds")


@attrs.frozen(kw_only=True)
class UdpSettings:
    """The settings of a client's link to a broker over UDP. They apply in both directions.

    Pass it as `udp_settings` to `connect` with a `udp://` URL.

    `arq`: How lost datagrams are resent. `"selective"` (selective repeat) resends only those that
    are missing. `"go-back-n"` resends everything from the first missing one, which costs far more
    on a lossy link.

    `window`: How many datagrams may be sent and not yet acknowledged, from 1 to 1,024.

    `resend_timeout`: How many seconds to wait for an acknowledgement before resending, from 0.01 to
    10. With `None` the timeout adapts to the round-trip time.

    `congestion_control`: Whether the sender slows down when datagrams are lost. Turn it off only on
    a link that nobody else uses, and whose losses are not caused by load.
    """

    arq: Literal["selective", "go-back-n"] = attrs.field(default="selective", validator=_check_arq)
    window: int = positive(128, MAX_WINDOW)
    resend_timeout: float | None = attrs.field(default=None, validator=_check_timeout)
    congestion_control: bool = like(True)
