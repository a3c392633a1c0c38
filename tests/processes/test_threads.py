"""Components go on after the main thread has ended, and say so when they are used from afar."""

import sys
import threading

import pytest
import trio

from walkinghead._runtime.threads import Threads
from walkinghead.broker import connect


def test_servers_write_and_hash_after_the_main_thread_has_ended(run):
    program = """
        from walkinghead import blocking
        node = enter(blocking.open_node())
        broker = enter(blocking.open_broker(node, data=FOLDER))
        client = enter(blocking.connect(broker.url))
        server = enter(blocking.open_mesh_server("127.0.0.1:0", data=FOLDER + "2", secret="s"))
        def go_on():
            threading.main_thread().join()
            with client.open_producer("q") as producer:
                producer.send(1).wait_stored()
            asyncio.run(look_at_closed(aio_node))
            trio.run(register)
            print("done")
        async def register():
            # The host name needs a look-up, for which Python 3.12 would start no thread.
            where = f"localhost:{server.address.port}"
            async with open_mesh_client(where, username="ada", register=True):
                pass
        async def look_at_closed(node):
            await aio_stack.aclose()
            await node.statistics()
        import asyncio, trio
        from walkinghead import aio
        aio_stack = contextlib.AsyncExitStack()
        aio_node = asyncio.run(aio_stack.enter_async_context(aio.open_node()))
        from walkinghead.mesh import open_mesh_client
        threading.Thread(target=go_on).start()
    """
    assert run(program) == ["done"]


def test_opening_after_the_main_thread_has_ended_works_or_says_why_not(run):
    program = """
        def open_late():
            threading.main_thread().join()
            from walkinghead import blocking
            try:
                with blocking.open_node() as node, blocking.open_broker(node, data=FOLDER):
                    print("works")
            except RuntimeError as error:
                print(error)
        threading.Thread(target=open_late).start()
    """
    [outcome] = run(program)
    may_refuse = sys.version_info[:2] == (3, 12)
    assert outcome == "works" or (may_refuse and "open this before the main thread ends" in outcome)


async def test_work_runs_in_order_and_its_errors_come_back():
    done, before = [], set(threading.enumerate())
    with Threads(1, "test") as threads:
        [thread] = set(threading.enumerate()) - before
        for number in range(5):
            with trio.CancelScope() as scope:
                scope.cancel()
                await threads.run(lambda number=number: done.append(number))
        with pytest.raises(ZeroDivisionError):
            await threads.run(lambda: 1 / 0)
        assert await threads.run(done.copy) == list(range(5))
    await trio.to_thread.run_sync(thread.join)


async def test_a_trio_client_refuses_another_run_and_is_not_harmed(broker):
    async with connect(broker.url) as client, client.open_producer("q") as producer:
        for call in (lambda: producer.send("foreign"), client.list_queues):
            await trio.sleep(0.01)
            with pytest.raises(RuntimeError, match=r"inside the trio\.run that opened it"):
                await trio.to_thread.run_sync(trio.run, call)
        await (await producer.send("own")).wait_stored()
        assert [queue.messages for queue in await client.list_queues()] == [1]
