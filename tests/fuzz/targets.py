"""All the targets. Each registers itself when its module is imported."""

from tests.fuzz import datagrams, lines, names, native, nats  # noqa: F401
from tests.fuzz.harness import TARGETS, check

__all__ = ["TARGETS", "check"]
