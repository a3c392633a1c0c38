"""Starts the programs under measurement, and reads what they cost. Needs Linux's /proc."""

import json
import os
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

LOGIN = b'{"command":"LOGIN","username":"anonymous"}\n'


def free_addresses(count):
    with ExitStack() as stack:
        sockets = [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)
        ]
        return [f"127.0.0.1:{sock.getsockname()[1]}" for sock in sockets]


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
        return next(e for e in map(json.loads, self.process.stdout) if e["event"] == name)

    def cpu_seconds(self):
        fields = Path(f"/proc/{self.process.pid}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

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
    command, pipe = list(map(str, arguments)), subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            process.kill()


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


@contextmanager
def run_server(join=None):
    options = ["--listen", "127.0.0.1:0", "--memory", "--no-redirect", "-s", "benchmark", "--json"]
    joining = ["--join", join.address] if join else []
    with run_python("-m", "walkinghead", "mesh", "serve", *options, *joining) as server:
        while join and len(server.next_event("servers")["servers"]) < 2:
            pass
        yield server
