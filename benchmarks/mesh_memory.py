"""A server's peak memory under 1,000 badly behaved clients, and what a bystander notices.

Each load meets a fresh pair of servers whose logs are already full and whose hashers have run. The
bystander posts and waits for its own activity, again and again.
"""

import argparse
import itertools
import json
import threading
import time
from contextlib import ExitStack, suppress

import trio
from processes import LOGIN, allow_many_sockets, run_mesh_server

MIB = 1 << 20
POST = b'{"command":"ACTIVITY_MESSAGE","username":"anonymous","activity":%s}\n'
SMALL = POST % b'{"text":"%s"}' % (b"." * 100)
LARGE = POST % b'{"text":"%s"}' % ("😀".encode() + b"." * (MIB - 200))
BRACKETS = POST % b'{"a":[%s0]}' % (b"[[]]," * (MIB // 5 - 40))
REGISTER = b'{"command":"REGISTER","username":"user %d","secret":"s"}\n'
POSITION = b",".join(b'"%012x.00000000":1000' % number for number in range(4000))
RESUME = (
    b'{"command":"LOGIN","username":"user -1","secret":"s",'
    b'"resume":{"token":"t","position":{%s}}}\n'
)

# What a client sends once, what it then repeats, and whether it reads.
LOADS = {
    "never finish a 1 MiB line": lambda n: (LOGIN + LARGE[:-10], b"", True),
    "send 1 MiB activities, never read": lambda n: (LOGIN, LARGE, False),
    "send 1 MiB activities, and read": lambda n: (LOGIN, LARGE, True),
    "send 1 MiB of brackets": lambda n: (LOGIN, BRACKETS, False),
    "send small activities, and read": lambda n: (LOGIN, SMALL * 500, True),
    "register": lambda n: (REGISTER % n, b"", True),
    "resume from a huge position": lambda n: (RESUME % POSITION, b"", False),
    "log in over and over": lambda n: (b"", LOGIN * 50, True),
}
LOADS["all of these"] = lambda n: list(LOADS.values())[n % (len(LOADS) - 1)](n)


async def misbehave(port, opening, repeated, reads):
    async def read(stream):
        with suppress(trio.BrokenResourceError):
            while await stream.receive_some():
                pass

    async with (
        await trio.open_tcp_stream("127.0.0.1", port) as stream,
        trio.open_nursery() as nursery,
    ):
        if reads:
            nursery.start_soon(read, stream)
        with suppress(trio.BrokenResourceError):
            await stream.send_all(opening)
            while repeated:
                await stream.send_all(repeated)
        await trio.sleep_forever()


async def apply(load, port, clients, seconds):
    with trio.move_on_after(seconds):
        async with trio.open_nursery() as nursery:
            for number in range(clients):
                nursery.start_soon(misbehave, port, *load(number))


def echo(sock, lines, mark):
    sock.sendall(POST % json.dumps({"mark": mark}).encode())
    return any(mark.encode() in line[:200] for line in lines)


def warm_up(server):
    with server.log_in() as sock, sock.makefile("rb") as lines:
        for _ in range(70):
            sock.sendall(LARGE)
            next(lines)
    with ExitStack() as stack:
        sockets = [stack.enter_context(server.connect()) for _ in range(4)]
        for number, sock in enumerate(sockets):
            sock.sendall(REGISTER % (-1 - number))
        for sock in sockets:
            sock.recv(1)


def stand_by(sock, waits):
    with sock, sock.makefile("rb") as lines, suppress(OSError):
        for number in itertools.count():
            waits.append([time.perf_counter(), None])
            if not echo(sock, lines, f"bystander {number}."):
                return
            waits[-1][1] = time.perf_counter()
            time.sleep(0.1)


def measure(load, clients, seconds):
    with run_mesh_server() as server, run_mesh_server(server) as peer:
        warm_up(server)
        waits = []
        bystander = threading.Thread(target=stand_by, args=[server.log_in(), waits], daemon=True)
        bystander.start()
        trio.run(apply, load, int(server.address.rpartition(":")[2]), clients, seconds)
        longest = max((end or time.perf_counter()) - start for start, end in list(waits))
        noticed = f"{longest:.1f} s" if bystander.is_alive() else "dropped"
        return max(server.peak_mib(), peer.peak_mib()), noticed


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--clients", type=int, default=1000)
    parser.add_argument("--seconds", type=float, default=15)
    parser.add_argument("--only", default="", help="run the loads whose names hold this")
    arguments = parser.parse_args()
    allow_many_sockets()
    print(f"{'the clients':36}{'peak MiB':>10}{'longest echo':>14}")
    for name, load in LOADS.items():
        if arguments.only in name:
            peak, noticed = measure(load, arguments.clients, arguments.seconds)
            print(f"{name:36}{peak:10.0f}{noticed:>14}", flush=True)


if __name__ == "__main__":
    main()
