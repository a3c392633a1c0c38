"""Replicas of a FastAPI app, which share a database and invalidate each other's caches.

Run three, so that the others go on while any one is down.

pip install fastapi uvicorn
export PEERS=127.0.0.1:7001,127.0.0.1:7002,127.0.0.1:7003
LISTEN=127.0.0.1:7001 uvicorn --app-dir examples fastapi_cache:app --port 8001
LISTEN=127.0.0.1:7002 uvicorn --app-dir examples fastapi_cache:app --port 8002
LISTEN=127.0.0.1:7003 uvicorn --app-dir examples fastapi_cache:app --port 8003
curl -X PUT 'localhost:8001/prices/tea?price=3'
curl localhost:8002/prices/tea
"""

import asyncio
import os
import sqlite3
from contextlib import asynccontextmanager, closing

from fastapi import FastAPI, HTTPException, Request

from walkinghead import aio
from walkinghead.group import Message, Rejoined, Stalled


def query(statement, *values):
    with closing(sqlite3.connect(os.environ.get("DATABASE", "prices.sqlite3"))) as database:
        database.execute("create table if not exists prices (name primary key, price)")
        with database:
            return database.execute(statement, values).fetchone()


class Cache:
    def __init__(self):
        self.prices = {}
        self.drops = 0
        self.is_in_touch = True

    def drop(self, name):
        self.prices.pop(name, None)
        self.drops += 1

    async def follow(self, group):
        async for event in group:
            if isinstance(event, Message):
                self.drop(event.payload)
            elif isinstance(event, Stalled | Rejoined):  # We may miss news, or have missed some.
                self.prices.clear()
                self.drops += 1
                self.is_in_touch = isinstance(event, Rejoined)


@asynccontextmanager
async def lifespan(app):
    peers, cache = os.environ["PEERS"].split(","), Cache()
    async with (
        aio.open_node(os.environ["LISTEN"]) as node,
        aio.open_group(node, "prices", join=peers, order="fifo") as group,
        asyncio.TaskGroup() as tasks,
    ):
        following = tasks.create_task(cache.follow(group))
        yield {"group": group, "cache": cache}
        following.cancel()


app = FastAPI(lifespan=lifespan)


@app.get("/prices/{name}")
async def read(name: str, request: Request):
    cache = request.state.cache
    if name in cache.prices:
        return {"price": cache.prices[name], "cached": True}
    drops = cache.drops
    row = await asyncio.to_thread(query, "select price from prices where name = ?", name)
    if row is None:
        raise HTTPException(404)
    if cache.is_in_touch and cache.drops == drops:  # Or what we read may be stale already.
        cache.prices[name] = row[0]
    return {"price": row[0], "cached": False}


@app.put("/prices/{name}")
async def write(name: str, price: float, request: Request):
    await asyncio.to_thread(query, "replace into prices values (?, ?)", name, price)
    request.state.cache.drop(name)
    await request.state.group.send(name)
    return {"price": price}
