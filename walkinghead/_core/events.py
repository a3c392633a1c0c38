"""What any machine may tell its owner."""

import attrs

HUNG_UP = "it hung up without an answer, as a server does that wants TLS or our certificate"


@attrs.frozen
class Notice:
    """Something for the log."""

    text: str
    warning: bool = False
