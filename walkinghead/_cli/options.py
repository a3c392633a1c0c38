"""The flags that several commands share."""

import functools
import os
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from pathlib import Path
from typing import Any, Protocol, TypeVar, cast

import attrs
import click

from .._core.address import Address
from .._core.arguments import expect_positive
from .._core.limits import Limits
from .._node.component import Node, open_node
from .._runtime.tls import Tls
from .lines import check_encoding
from .metrics import serving_metrics
from .running import note_verbosity

Command = TypeVar("Command", bound=Callable[..., Any])


class Decorator(Protocol):
    def __call__(self, command: Command, /) -> Command: ...


SECRET_VARIABLE = "WALKINGHEAD_SECRET"


def _path(text: str) -> Path:
    if not text:  # Usually an unset variable, and Path would take it for the working directory.
        raise ValueError("it is empty")
    return Path(text)


def _positive(text: str) -> float:
    expect_positive("it", number := float(text))
    return number


PORT = click.IntRange(0, 65535)
COUNT = click.IntRange(1, 2**60)
POSITIVE = click.types.FuncParamType(_positive)
FILE = click.types.FuncParamType(_path)
FILE.name = "PATH"


def together(*options: Callable[[Command], Command]) -> Callable[[Command], Command]:
    def decorate(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def address(*names: str, **settings: Any) -> Callable[[Command], Command]:
    return click.option(*names, type=Address.parse, metavar="HOST:PORT", **settings)


json = click.option("--json", "as_json", is_flag=True, help="Print events as JSON Lines.")
verbose = click.option(
    "-v",
    "--verbose",
    count=True,
    expose_value=False,
    callback=note_verbosity,
    help="Log decisions with their reasons. With -vv, also every message.",
)
output = together(json, verbose)
encoding = click.option(
    "--encoding",
    type=check_encoding,
    metavar="NAME",
    help="Of standard input, if not UTF-8 or marked UTF-16.",
)
connect_timeout = click.option(
    "--connect-timeout",
    type=POSITIVE,
    default=30.0,
    metavar="SECONDS",
    help="How long to retry an unreachable server.  [default: 30]",
)


@attrs.frozen(kw_only=True)
class Access:
    """The flags for the secret, TLS and metrics. Files are read only when they are asked for."""

    secret: str | None = attrs.field(default=None, repr=False)
    secret_file: Path | None = None
    insecure: bool = False
    use_tls: bool = False
    tls_cert: Path | None = None
    tls_key: Path | None = None
    tls_ca: Path | None = None
    tls_mutual: bool = False
    metrics: Address | None = None

    def shared_secret(self) -> str | None:
        given = self.given_secret()
        return os.environ.get(SECRET_VARIABLE) or None if given is None else given

    def given_secret(self) -> str | None:
        if self.secret_file is None:
            return self.secret
        if self.secret is not None:
            raise click.UsageError("give --secret or --secret-file, not both")
        return _read_secret(self.secret_file)

    @asynccontextmanager
    async def open_node(
        self, listen: Address, advertise: Address | None, limits: Limits = Limits()
    ) -> AsyncIterator[Node]:
        async with (
            open_node(
                listen,
                secret=self.shared_secret(),
                advertise=advertise,
                tls=self.tls(),
                insecure=self.insecure,
                limits=limits,
            ) as node,
            serving_metrics(self.metrics, node._status.status),
        ):
            yield node

    def tls(self) -> Tls | None:
        cert, key, ca, mutual = self.tls_cert, self.tls_key, self.tls_ca, self.tls_mutual
        if (key or mutual) and not cert:
            raise click.UsageError(f"--tls-{'key' if key else 'mutual'} needs --tls-cert")
        if mutual and not ca:
            raise click.UsageError("--tls-mutual needs --tls-ca")
        if not (cert or ca or self.use_tls):
            return None
        return Tls.from_files(cert=cert, key=key, ca=ca, mutual=mutual)


def _read_secret(file: Path) -> str:
    try:
        content = file.read_bytes()
        encoding = "utf-16" if content.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig"
        secret = content.decode(encoding).strip()
    except OSError as error:
        raise ValueError(f"cannot read the secret file {file}: {error.strerror}") from error
    except UnicodeDecodeError:
        raise ValueError(f"the secret file {file} is not UTF-8 text") from None
    if not secret or "\n" in secret or "\0" in secret:
        raise ValueError(f"the secret file {file} must hold one line of text, which is not empty")
    return secret


def _as_access(command: Command) -> Command:
    """The command gets those flags as one argument, `access`."""

    @functools.wraps(command)
    def gathered(**given: Any) -> Any:
        flags = {name: given.pop(name) for name in attrs.fields_dict(Access) if name in given}
        return command(access=Access(**flags), **given)

    return cast(Command, gathered)


_secret = together(
    click.option("-s", "--secret", help=f"The cluster's shared secret. Or set {SECRET_VARIABLE}."),
    click.option("--secret-file", type=FILE, help="A file that holds the secret."),
)
tls = together(
    click.option("--tls", "use_tls", is_flag=True, help="Use TLS. Any other TLS flag implies it."),
    click.option("--tls-cert", type=FILE, help="Our certificate, as PEM."),
    click.option("--tls-key", type=FILE, help="Its key, if not in the same file."),
    click.option("--tls-ca", type=FILE, help="The authority to trust, in place of the system's."),
    _as_access,
)
_insecure = click.option(
    "--insecure", is_flag=True, help="Run with no secret, even beyond loopback."
)
in_the_clear = together(_secret, _insecure, _as_access)
dialling = together(_secret, tls)
metrics = address("--metrics", help="Serve the status's numbers to Prometheus, here.")
listening = together(
    address("--advertise", help="Where others reach this process, if elsewhere."),
    _secret,
    _insecure,
    click.option("--tls-mutual", is_flag=True, help="Whoever connects must show a certificate."),
    tls,
)


def classic_address(host: str | None, port: int | None, default: Address) -> Address | None:
    """From a pair of flags such as `-rh` and `-rp`."""
    if host is None and port is None:
        return None
    try:
        return Address(host or default.host, default.port if port is None else port)
    except ValueError as error:
        raise click.UsageError(str(error)) from None
