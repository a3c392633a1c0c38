"""Ends a job with all that it started. As a script, it does so when the job's worker has died.

The script reads a line for each job: the job's session, or nothing once that job is over. A job
that holds a lock also has a deadline on its line, by `time.monotonic`. Such a job is killed at once
at that time, or when its worker dies, since another may be about to get the lock.

The script uses the standard library alone, since it runs without the site packages.
"""

import math
import os
import select
import signal
import time
from contextlib import suppress

KILL_AFTER = 1.0
"""The seconds between SIGTERM and SIGKILL."""
POLL_INTERVAL = 0.1
SUSPEND_TIMEOUT = 0.1
"""The longest wait for a session to be suspended, since a process in a disk wait cannot be."""


def end_session(session: int, kill_after: float = KILL_AFTER) -> None:
    """Send SIGTERM to every process of a session, and SIGKILL to any left after `kill_after`.

    If that is 0, there is no SIGTERM.
    """
    if kill_after:
        end = time.monotonic() + kill_after
        groups = _suspend_session(session, min(SUSPEND_TIMEOUT, kill_after))
        _signal_and_resume(groups, signal.SIGTERM)
        while time.monotonic() < end:
            if not any(_signal_group(group, 0) for group in _process_groups(session)):
                return
            time.sleep(min(POLL_INTERVAL, kill_after))
    # No process runs again, so nothing needs to wait for the suspension to take effect.
    _signal_and_resume(_suspend_session(session, 0), signal.SIGKILL)


def _suspend_session(session: int, timeout: float) -> list[int]:
    """Suspend the process groups of a session, and return them, parents first.

    No system call signals a whole session. If its groups were signalled one by one while they ran,
    a shell could see its child die and run its next command, or a pipeline's reader could take half
    of its input for the whole.
    """
    end, suspended = time.monotonic() + timeout, list[int]()
    # Until a process is suspended it can make another group, so look until no new one turns up.
    while True:
        count = len(suspended)
        for group in _process_groups(session):
            if group not in suspended and _signal_group(group, signal.SIGSTOP):
                suspended.append(group)
                # A shell with job control that still ran would take a suspended child as finished.
                while time.monotonic() < end and _process_groups(session).get(group):
                    time.sleep(0.001)
        if len(suspended) == count:
            return suspended


def _signal_and_resume(groups: list[int], number: int) -> None:
    """Children go first, because a suspended group whose parent ends is resumed with SIGHUP."""
    for each in number, signal.SIGCONT:
        for group in reversed(groups):
            _signal_group(group, each)


def _process_groups(session: int) -> dict[int, bool]:
    """Map the process groups of a session, oldest first, to whether any member can still run.

    Programs such as `timeout` make groups of their own.
    """
    processes = []
    with suppress(OSError):  # Without /proc, only the job's own group is known.
        for pid in map(int, filter(str.isdigit, os.listdir("/proc"))):
            with suppress(ProcessLookupError, PermissionError):
                if os.getsid(pid) == session:
                    start_time, can_run = _read_stat(pid)
                    processes.append((start_time, pid, os.getpgid(pid), can_run))
    groups = {session: False}
    for _, _, group, can_run in sorted(processes):
        groups[group] = can_run or groups.get(group, False)
    return groups


def _read_stat(pid: int) -> tuple[float, bool]:
    """Return when a process started, and whether it is neither suspended nor dead."""
    try:
        with open(f"/proc/{pid}/stat", "rb") as stat:
            # These are fields 3 and up of proc_pid_stat(5). The name before them may hold spaces.
            state, *numbers = stat.read().rpartition(b")")[2].split()
    except OSError:
        return math.inf, False
    return int(numbers[18]), state not in b"TtZX"


def _signal_group(group: int, number: int) -> bool:
    """Signal a process group, and return whether any process got the signal."""
    try:
        os.killpg(group, number)
    except (ProcessLookupError, PermissionError):
        return False
    return True


def main() -> None:
    fields: list[bytes] = []
    with open(0, "rb", buffering=0) as pipe:
        while True:
            timeout = max(0, float(fields[1]) - time.monotonic()) if fields[1:] else None
            if not (select.select([pipe], [], [], timeout)[0] and (line := pipe.readline())):
                break
            fields = line.split()
    if fields:
        end_session(int(fields[0]), 0 if fields[1:] else KILL_AFTER)


if __name__ == "__main__":
    main()
