"""The mesh's yardstick: a trio relay that parses and rewrites each line, and batches its writes.

It has no users, numbers, log or repair. Usage: bare_relay.py [ADDRESS OF ANOTHER RELAY]
"""

import json
import sys
from contextlib import suppress

import trio

clients, relays = {}, {}


async def write_all(stream, batches):
    async for batch in batches:
        await stream.send_all(batch)


async def serve(stream, is_relay=False):
    outlet, batches = trio.open_memory_channel(16)
    async with stream, trio.open_nursery() as nursery:
        nursery.start_soon(write_all, stream, batches)
        if is_relay:
            relays[stream] = outlet
        with suppress(trio.BrokenResourceError):
            await read_all(stream, outlet)


async def read_all(stream, outlet):
    rest = b""
    async for chunk in stream:
        *lines, rest = (rest + chunk).split(b"\n")
        rewritten = []
        for message in map(json.loads, lines):
            if message["command"] in ("LOGIN", "AUTHENTICATE"):
                (clients if message["command"] == "LOGIN" else relays)[stream] = outlet
                await outlet.send(b'{"command":"LOGIN_SUCCESS"}\n')
            elif activity := message.get("activity"):
                if "username" in message:
                    activity["authenticated_user"] = message["username"]
                rewritten.append(
                    json.dumps({"command": "ACTIVITY_BROADCAST", "activity": activity})
                )
        if rewritten:
            batch = "\n".join(rewritten).encode() + b"\n"
            for each in [*clients.values(), *(() if stream in relays else relays.values())]:
                await each.send(batch)


async def main():
    [listener] = await trio.open_tcp_listeners(0, host="127.0.0.1")
    async with trio.open_nursery() as nursery:
        nursery.start_soon(trio.serve_listeners, serve, [listener])
        for address in sys.argv[1:]:
            stream = await trio.open_tcp_stream("127.0.0.1", int(address.rpartition(":")[2]))
            await stream.send_all(b'{"command":"AUTHENTICATE"}\n')
            await stream.receive_some()
            nursery.start_soon(serve, stream, True)
        address = f"127.0.0.1:{listener.socket.getsockname()[1]}"
        print(json.dumps({"event": "ready", "address": address}), flush=True)


if __name__ == "__main__":
    trio.run(main)
