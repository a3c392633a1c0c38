"""`walkinghead lock`, which runs a command while it holds a lock."""

import logging
import os
import shutil
import time
from functools import partial

import click
import trio

from .._runtime.lifetime import open_background
from ..broker import Lock
from ..broker._lock import DEFAULT_LEASE
from ..broker._machines.protocol.locks import BROKER_SHARE, HOLDER_SHARE, RENEWAL_SHARE
from .broker_options import BrokerOptions, broker_flags, replicas
from .jobs import notify_watchdog, open_watchdog
from .options import POSITIVE
from .running import STOP_TIMEOUT, Stop, run
from .watchdog import end_session

TOKEN_VARIABLE = "WALKINGHEAD_FENCING_TOKEN"
KILL_SHARE = (BROKER_SHARE - HOLDER_SHARE) / 2
"""Of a lease, how long after the lock's loss the command is killed. Nobody else has the lock yet.
"""
_AFTER_ONE_LINE = 'read -r _ <"$0" && exec "$@"'
"""The command waits for a line, so that it never runs unknown to the watchdog."""


class _NeedsDashes(click.Command):
    """Without `--`, a flag of the command, such as `-v`, would be taken for one of ours."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        has_dashes = "--" in args
        rest = super().parse_args(ctx, args)
        if not (has_dashes or ctx.resilient_parsing):
            raise click.UsageError("put -- before the command", ctx)
        return rest


@click.command(cls=_NeedsDashes, short_help="Run a command while holding a lock.")
@click.argument("name")
@click.argument("command", metavar="-- COMMAND...", nargs=-1, required=True)
@click.option(
    "--lease",
    type=POSITIVE,
    default=DEFAULT_LEASE,
    metavar="SECONDS",
    help="Lose the lock if this process does not respond for this long.  [default: 10]",
)
@click.option("--no-wait", is_flag=True, help="Exit 1 if the lock is taken.")
@replicas
@broker_flags
def lock(
    *,
    name: str,
    command: tuple[str, ...],
    lease: float,
    no_wait: bool,
    broker_options: BrokerOptions,
    as_json: bool,
) -> None:
    """Wait for the lock NAME, run COMMAND, and exit with its status.

    The command finds the fencing token in the variable WALKINGHEAD_FENCING_TOKEN. If the lock is
    lost, or this process is killed or frozen, the command is killed with all that it started.
    """
    statuses = list[int]()

    async def work(stop: Stop) -> None:
        if shutil.which(command[0]) is None:
            raise ValueError(f"there is no command {command[0]}, or it may not be run")
        async with (
            open_watchdog() as watchdog,
            broker_options.connect() as client,
            client.lock(name, lease=lease, wait=not no_wait) as held,
        ):
            statuses.append(await _run_holding(held, lease, command, watchdog))

    stopped = "interrupted, so the command was ended or never run"
    run(work, log_level=logging.WARNING, if_stopped=stopped, stops_on_hangup=True)
    click.get_current_context().exit(statuses[0] if statuses[0] >= 0 else 128 - statuses[0])


async def _run_holding(
    held: Lock, lease: float, command: tuple[str, ...], watchdog: int | None
) -> int:
    environment = os.environ | {TOKEN_VARIABLE: str(held.fencing_token)}
    run_process = partial(trio.run_process, stdin=None, env=environment, check=False)
    if watchdog is None:
        return (await run_process(command)).returncode

    async def end(process: trio.Process) -> None:
        kill_after = STOP_TIMEOUT - 1 if held.is_held else KILL_SHARE * lease
        with trio.CancelScope(shield=True):
            await trio.to_thread.run_sync(end_session, process.pid, kill_after)

    def tell_deadline(process: trio.Process) -> bool:
        left = held._claim.valid_until - trio.current_time() + KILL_SHARE * lease
        if is_held := held.is_held:
            notify_watchdog(watchdog, f"{process.pid} {time.monotonic() + left}")
        return is_held

    async def keep_telling(process: trio.Process) -> None:
        """It is shielded, so that a command which has been told to stop has the time for that."""
        while process.returncode is None:
            with trio.move_on_after(RENEWAL_SHARE * lease / 4, shield=True):
                tell_deadline(process)
                await process.wait()

    gate, opener = os.pipe()
    gated = ["/bin/sh", "-c", _AFTER_ONE_LINE, f"/dev/fd/{gate}", *command]
    start = partial(run_process, gated, pass_fds=[gate], start_new_session=True, deliver_cancel=end)
    try:
        async with open_background() as nursery:
            process: trio.Process = await nursery.start(start)
            if tell_deadline(process):
                os.write(opener, b"\n")
            nursery.start_soon(keep_telling, process)
            status = await process.wait()
            await end(process)  # What it has left running must not outlast the lock.
            return status
    finally:
        notify_watchdog(watchdog, "")
        os.close(gate)
        os.close(opener)
