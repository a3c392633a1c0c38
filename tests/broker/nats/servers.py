"""Real NATS servers on loopback."""

import os
import shutil
import signal
import socket
import subprocess
import time
from contextlib import ExitStack, contextmanager

import pytest

from tests.support import WAIT_TIMEOUT, free_port
from walkinghead import blocking

PROGRAM = shutil.which("nats-server", path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin")


class Server:
    def __init__(self, folder, config):
        self.port = free_port()
        self.url = f"nats://127.0.0.1:{self.port}"
        folder.mkdir(exist_ok=True)
        self._folder = folder
        (folder / "conf").write_text(f"listen: 127.0.0.1:{self.port}\n{config}\n")

    def start(self):
        command = [PROGRAM, "--config", "conf", "--log", "log"]
        self.process = subprocess.Popen(command, cwd=self._folder)
        end = time.monotonic() + WAIT_TIMEOUT
        while True:
            try:
                socket.create_connection(("127.0.0.1", self.port)).close()
                return
            except ConnectionRefusedError:
                assert self.process.poll() is None, (self._folder / "log").read_text()
                assert time.monotonic() < end
                time.sleep(0.01)

    def kill(self):
        self.process.kill()
        self.process.wait()


@contextmanager
def run_server(folder, config="jetstream {store_dir: store}"):
    if not PROGRAM:
        (pytest.fail if os.environ.get("NEEDS_NATS") else pytest.skip)("nats-server is missing")
    server = Server(folder, config)
    try:
        server.start()
        yield server
    finally:
        server.kill()
        assert server.process.returncode == -signal.SIGKILL, "the NATS server crashed"


@contextmanager
def run_elsewhere(kind, folder):
    """The URL of a NATS server or of our broker, which does no work on the test's own thread."""
    if kind == "nats":
        with run_server(folder) as server:
            yield server.url
    else:
        with blocking.open_node() as node, blocking.open_broker(node, data=None) as broker:
            yield broker.url


@contextmanager
def run_cluster(folder):
    """Three servers, by name."""
    ports = {name: free_port() for name in "abc"}
    routes = ", ".join(f"nats://127.0.0.1:{port}" for port in ports.values())
    with ExitStack() as stack:
        yield {
            name: stack.enter_context(
                run_server(
                    folder / name,
                    f"server_name: {name}\njetstream {{store_dir: store}}\n"
                    f"cluster {{name: test, listen: 127.0.0.1:{port}, routes: [{routes}]}}",
                )
            )
            for name, port in ports.items()
        }
