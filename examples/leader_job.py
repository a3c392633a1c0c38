"""A job that only the leader runs. Three replicas start, and each retires after two runs of it."""

from contextlib import AsyncExitStack

import trio

from walkinghead import open_node
from walkinghead.group import open_group


class Ledger:
    """Stands for a database. The token keeps out a leader that has been replaced unawares."""

    def __init__(self):
        self._highest_token = 0

    def write(self, token, entry):
        if token >= self._highest_token:
            self._highest_token = token
            print(f"token {token}: {entry}")


async def replica(node, nick, everybody, ledger):
    async with open_group(node, "jobs", join=everybody, nick=nick, receive=False) as group:
        runs = 0
        while runs < 2:
            await trio.sleep(0.3)
            if group.is_leader:
                runs += 1
                ledger.write(group.view.fencing_token, f"{nick} ran the job")


async def main():
    ledger = Ledger()
    async with AsyncExitStack() as stack:
        nodes = [await stack.enter_async_context(open_node("127.0.0.1:0")) for _ in range(3)]
        # All share one list, which includes themselves, so they form exactly one group.
        everybody = [node.address for node in nodes]
        async with trio.open_nursery() as nursery:
            for node, nick in zip(nodes, ["ada", "bo", "cy"], strict=True):
                nursery.start_soon(replica, node, nick, everybody, ledger)


if __name__ == "__main__":
    trio.run(main)
