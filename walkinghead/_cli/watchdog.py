"""Ends a job with all that it started. As a script, it does so when the job's worker has died.

The script reads a line for each job: the job's session, or nothing once that job is over. A job
that holds a lock also has a deadline on its line, by `time.monotonic`. Such a job is killed at once
at that time, or when its worker dies, since another may be about to get the lock.

The script uses the standard library alone, since it runs without the site packages.
"""

import os
import select
import signal
import time
from contextlib import suppress

KILL_AFTER = 1.0
"""The seconds between SIGTERM and SIGKILL."""
POLL_INTERVAL = 0.1


def end_session(session: int, kill_after: float = KILL_AFTER) -> None:
    """Send SIGTERM to every process of a session, and SIGKILL to any left after `kill_after`."""
    end = time.monotonic() + kill_after
    is_alive = _signal_session(session, signal.SIGTERM)
    while is_alive and time.monotonic() < end:
        time.sleep(min(POLL_INTERVAL, kill_after))
        is_alive = any(_signal_group(group, 0) for group in _process_groups(session))
    if is_alive:
        _signal_session(session, signal.SIGKILL)


def _signal_session(session: int, number: int) -> bool:
    """Signal all the processes of a session as if at one instant, and return whether it has any.

    No system call does that. If the groups were signalled one by one while they ran, a shell could
    see its child die and run its next command, or a pipeline's reader could take half of its input
    for the whole. So every group is suspended first, and resumes with the signal pending.
    """
    suspended: list[int] = []
    # Until a process is suspended it can make another group, so look until no new one turns up.
    # Parents go first, because a shell with job control takes a suspended child as finished.
    while new := [
        group
        for group in _process_groups(session)
        if group not in suspended and _signal_group(group, signal.SIGSTOP)
    ]:
        suspended += new
    # Children go first, because a suspended group whose parent ends is resumed with SIGHUP.
    for each in number, signal.SIGCONT:
        for group in reversed(suspended):
            _signal_group(group, each)
    return bool(suspended)


def _process_groups(session: int) -> list[int]:
    """List a session's process groups, oldest first. Programs such as `timeout` make their own."""
    processes = []
    with suppress(FileNotFoundError):  # Without /proc, only the job's own group is known.
        for pid in map(int, filter(str.isdigit, os.listdir("/proc"))):
            with suppress(OSError):
                if os.getsid(pid) == session:
                    processes.append((_start_time(pid), pid, os.getpgid(pid)))
    return list(dict.fromkeys([session, *(group for _, _, group in sorted(processes))]))


def _start_time(pid: int) -> int:
    """Read field 22 of proc_pid_stat(5). Field 2 is a name, in brackets, that may hold spaces."""
    with open(f"/proc/{pid}/stat", "rb") as stat:
        return int(stat.read().rpartition(b")")[2].split()[22 - 3])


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
