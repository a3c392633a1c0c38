"""Starts the programs under measurement, and reads what they cost. Needs Linux's /proc."""

import json
import resource
import socket
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

PROGRAM_TIMEOUT = 120
LOGIN = b'{"command":"LOGIN","username":"anonymous"}\n'


def free_addresses(count):
    with ExitStack() as stack:
        sockets = [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)
        ]
        return [f"127.0.0.1:{sock.getsockname()[1]}" for sock in sockets]


def new_folder():
    return tempfile.TemporaryDirectory(dir=".")  # Elsewhere a sync may reach no disk.


class Program:
    def __init__(self, process, address=None):
        """With no `address`, it must say when it is ready."""
        self.process = process
        self.ready = {} if address else self.next_event("ready")
        self.address = address or self.ready.get("address")

    def tell(self, line):
        self.process.stdin.write(f"{line}\n".encode())
        self.process.stdin.flush()

    def next_event(self, name):
        watchdog = threading.Timer(PROGRAM_TIMEOUT, self.process.kill)
        watchdog.start()
        try:
            for event in map(json.loads, self.process.stdout):
                if event["event"] == name:
                    return event
        finally:
            watchdog.cancel()
        raise SystemExit(f"{self.process.args} ended or hung, and never said {name}")

    def cpu_seconds(self):
        """From Linux's clock for a whole process, since /proc counts only in hundredths."""
        return time.clock_gettime((~self.process.pid << 3) | 2)

    def peak_mib(self):
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) / 1024

    def connect(self):
        host, _, port = self.address.rpartition(":")
        return socket.create_connection((host, int(port)))

    def log_in(self):
        sock = self.connect()
        sock.sendall(LOGIN)
        answer = b""
        while not answer.endswith(b"\n"):
            if not (byte := sock.recv(1)):
                raise ConnectionError("the login got no answer")
            answer += byte
        return sock


@contextmanager
def start_program(*arguments):
    """Its standard error is shown only if the measurement fails."""
    command, pipe = list(map(str, arguments)), subprocess.PIPE
    with (
        tempfile.TemporaryFile() as log,
        subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=log) as process,
    ):
        try:
            yield process
        except BaseException as error:
            if isinstance(getattr(error, "code", None), int):
                raise  # We were told to stop, and nothing has failed.
            log.seek(0)
            sys.stderr.write(log.read()[-2000:].decode(errors="replace"))
            raise
        finally:
            process.kill()


def time_work(programs, start, wait, count, *, has_server=False):
    """`start()` sets `count` things going, and `wait()` gives the time at which they ended.

    A server comes first among the programs.
    """
    before, began = [program.cpu_seconds() for program in programs], time.monotonic()
    start()
    ended = wait()
    spent = [each.cpu_seconds() - was for each, was in zip(programs, before, strict=True)]
    return {
        "rate": count / (ended - began),
        "cpu": sum(spent) / count * 1e6,
        "peak": max(program.peak_mib() for program in programs),
    } | ({"server": spent[0] / count * 1e6} if has_server else {})


def telling_all(programs):
    def start():
        for program in programs:
            program.tell("go")

    return start


def when_all_say(event, programs):
    return lambda: max(program.next_event(event)["at"] for program in programs)


def allow_many_sockets():
    resource.setrlimit(resource.RLIMIT_NOFILE, [resource.getrlimit(resource.RLIMIT_NOFILE)[1]] * 2)


@contextmanager
def run_listener(address, *arguments):
    """For a server that does not say when it is ready."""
    with start_program(*arguments) as process:
        server = Program(process, address)
        while process.poll() is None:
            try:
                server.connect().close()
                break
            except ConnectionRefusedError:
                time.sleep(0.05)
        yield server


def start_python(*arguments):
    return start_program(sys.executable, *arguments)


@contextmanager
def run_python(*arguments):
    with start_python(*arguments) as process:
        yield Program(process)


def run_broker(*flags):
    return run_python("-m", "walkinghead", "broker", "--listen", "127.0.0.1:0", "--json", *flags)


@contextmanager
def run_mesh_server(join=None):
    options = ["--listen", "127.0.0.1:0", "--memory", "--no-redirect", "-s", "benchmark", "--json"]
    joining = ["--join", join.address] if join else []
    with run_python("-m", "walkinghead", "mesh", "serve", *options, *joining) as server:
        while join and len(server.next_event("servers")["servers"]) < 2:
            pass
        yield server
