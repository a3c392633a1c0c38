"""Keeps passwords out of the errors that quote a command's arguments."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import click

from .._core.secret_hygiene import without_secrets

_ARGUMENTS = "walkinghead.arguments"
_LIKE_A_URL = re.compile(r"://|:.*[@?#]|@.*:|\?.*=", re.DOTALL)


class RedactingGroup(click.Group):
    """The root command. click quotes any argument that it has no place for, even a URL."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta[_ARGUMENTS] = tuple(args)
        with _redacting(ctx.meta[_ARGUMENTS]):
            return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        with _redacting(ctx.meta[_ARGUMENTS]):
            return super().invoke(ctx)


def quoted(argument: str) -> str:
    """An argument for an error message: short, and without any password."""
    return f"{without_secrets(argument) if _LIKE_A_URL.search(argument) else argument!r:.40}"


@contextmanager
def _redacting(arguments: Sequence[str]) -> Iterator[None]:
    try:
        yield
    except click.ClickException as error:
        values = (each.partition("=")[2] for each in arguments if each.startswith("--"))
        for url in sorted(filter(_LIKE_A_URL.search, (*arguments, *values)), key=len, reverse=True):
            # A path has its slashes merged, and `repr` escapes some characters.
            for spelling in (url, repr(url)[1:-1], re.sub("/+", "/", url).rstrip("/")):
                error.message = error.message.replace(spelling, without_secrets(url))  # type: ignore[misc]
        raise
