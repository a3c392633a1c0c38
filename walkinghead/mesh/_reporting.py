"""The mesh's logger."""

import logging
from functools import partial

from .._runtime import notices

logger = logging.getLogger("walkinghead.mesh")
log_notice = partial(notices.log_notice, logger)
