"""The mesh's logger."""

import logging

from .._core.events import Notice

logger = logging.getLogger("walkinghead.mesh")


def log_notice(notice: Notice) -> None:
    logger.log(logging.WARNING if notice.warning else logging.INFO, "%s", notice.text)
