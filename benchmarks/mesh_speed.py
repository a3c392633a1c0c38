"""The mesh beside a bare relay: two servers, one sender and four receivers, all classic clients."""

import json
import selectors
import threading
import time
from contextlib import ExitStack
from pathlib import Path

from figures import Side
from processes import run_mesh_server, run_python, time_work

POST = b'{"command":"ACTIVITY_MESSAGE","username":"anonymous","activity":%s}\n'


def run_relay(join=None):
    return run_python(Path(__file__).with_name("bare_relay.py"), *([join.address] if join else []))


def receive_all(sockets, count):
    chunks, missing = {sock: [] for sock in sockets}, dict.fromkeys(sockets, count)
    with selectors.DefaultSelector() as selector:
        for sock in sockets:
            selector.register(sock, selectors.EVENT_READ)
        while any(missing.values()):
            for key, _ in selector.select(30) or [(None, None)]:
                if not (key and (chunk := key.fileobj.recv(1 << 20))):
                    raise SystemExit("activities stopped arriving")
                chunks[key.fileobj].append(chunk)
                missing[key.fileobj] -= chunk.count(b"\n")
    return {b"".join(stream) for stream in chunks.values()}


def measure(run, count=300_000):
    activities = [(b'{"n":%d,"text":"' % n).ljust(98, b".") + b'"}' for n in range(count)]
    posts = b"".join(POST % activity for activity in activities)
    streams = set()

    def wait():
        streams.update(receive_all(clients, count))
        return time.monotonic()

    with ExitStack() as stack:
        first = stack.enter_context(run())
        servers = [first, stack.enter_context(run(first))]
        clients = [stack.enter_context(s.log_in()) for s in (first, *servers, *servers)]
        sending = threading.Thread(target=clients[0].sendall, args=[posts], daemon=True)
        figures = time_work(servers, sending.start, wait, count)
    for stream in streams:
        for line, sent in zip(stream.splitlines(), activities, strict=True):
            if not json.loads(line)["activity"].items() >= json.loads(sent).items():
                raise SystemExit("a receiver did not get every activity whole, once and in order")
    return figures


SIDES = {
    "mesh": Side(lambda: measure(run_mesh_server)),
    "bare relay": Side(lambda: measure(run_relay)),
}
