"""Two servers and a user in one process. The user's server dies, and the user carries on."""

import trio

from walkinghead.mesh import open_mesh_client, open_mesh_server

SECRET = "shared by the servers"


async def serve_until_cancelled(join, task_status):
    with trio.CancelScope() as scope:
        async with open_mesh_server("127.0.0.1:0", data=None, secret=SECRET, join=join) as server:
            task_status.started((server.address, scope))
            await trio.sleep_forever()


async def main():
    async with (
        open_mesh_server("127.0.0.1:0", data=None, secret=SECRET) as first,
        trio.open_nursery() as nursery,
    ):
        second, its_scope = await nursery.start(serve_until_cancelled, first.address)
        async with open_mesh_client(second, username="ada", register=True) as client:
            for lap in range(1, 5):
                await client.send({"sport": "running", "lap": lap})
                if lap == 3:
                    its_scope.cancel()  # To the rest of the mesh, this is a crash.
                activity = await client.receive()
                print(f"from {client.server}: {activity}")


if __name__ == "__main__":
    trio.run(main)
