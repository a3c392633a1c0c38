"""The error of a conversion, which says where in a payload the trouble lies."""

from typing import Self

from ..convert import describe_fault

_MAX_KEY_LENGTH = 40
_MAX_PATH_LENGTH = 200


class MisfitError(Exception):
    """A part of a payload cannot be converted.

    Each container adds its step to the path as the error passes through it. The message names
    fields, keys and classes, and never a value, which may be a secret.
    """

    def __init__(self, problem: str) -> None:
        self.problem = problem
        """The rest of a sentence whose subject is the part, such as "must be int"."""
        self._steps: list[str] = []
        """The innermost comes first."""

    @classmethod
    def caused_by(cls, error: Exception) -> Self:
        """Wrap what an application's constructor, validator or conversion raised."""
        misfit = cls("is not valid" if isinstance(error, KeyError) else describe_fault(error, None))
        misfit.__cause__ = error
        return misfit

    @property
    def depth(self) -> int:
        return len(self._steps)

    def copy(self) -> Self:
        """Return the same error with a path of its own, and no traceback to take up memory."""
        misfit = type(self)(self.problem)
        misfit._steps = self._steps.copy()
        return misfit

    def in_field(self, name: object) -> Self:
        self._steps.append(f".{name}")
        return self

    def in_item(self, key: object) -> Self:
        """Add an index, or a mapping's key."""
        shown = repr(key)[:_MAX_KEY_LENGTH] if type(key) in (str, int) else "..."
        self._steps.append(f"[{shown}]")
        return self

    def in_key(self) -> Self:
        self._steps.append(".<key>")
        return self

    def __str__(self) -> str:
        path = "".join(reversed(self._steps)).removeprefix(".")
        return f"{path[-_MAX_PATH_LENGTH:] or 'it'} {self.problem}"


class AmbiguityError(MisfitError):
    """Data without a tag fits several members of a union equally well."""


def wrong_type(expected: str, value: object) -> MisfitError:
    return MisfitError(f"must be {expected}, not {type(value).__name__}")


def unknown_class(name: str) -> MisfitError:
    return MisfitError(
        f"is of type {name}, which cannot be carried: see walkinghead.register_conversion"
    )
