"""What machines say for the log."""

import logging

from .._core.events import Notice


def log_notice(logger: logging.Logger, event: object) -> None:
    if isinstance(event, Notice):
        logger.log(logging.WARNING if event.warning else logging.INFO, "%s", event.text)
