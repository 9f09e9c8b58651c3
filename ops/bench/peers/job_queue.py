"""The usual design: FastAPI, a row for each cart in PostgreSQL, and a Procrastinate job.

python -m ops.bench.peers.job_queue migrate | web PORT | worker
"""

import asyncio
import logging
import os
import sys
import time

import procrastinate
import uvicorn
import uvloop
from fastapi import FastAPI, Request, Response
from psycopg_pool import AsyncConnectionPool

from paystream.carts.fold import fold_cart
from paystream.catalogue import Routes
from paystream.effects.model import Done
from paystream.providers.bydesign import replies, requests
from paystream.providers.bydesign.client import ByDesignClient
from paystream.settings import load_settings
from paystream.webhooks.source import Delivery
from schemas.codec import BUILT_IN
from schemas.events import Cart, FluidEvent, MoolaCard, MoolaPayment

POOL_SIZE = int(os.environ.get("PEER_POOL_SIZE", "8"))
CONCURRENCY = int(os.environ.get("PEER_CONCURRENCY", "64"))

settings = load_settings()
routes = Routes(settings)
database_url = settings.text("DATABASE_URL")
pool = AsyncConnectionPool(
    database_url, min_size=POOL_SIZE, open=False, kwargs={"autocommit": True}
)
jobs = procrastinate.App(
    connector=procrastinate.PsycopgConnector(conninfo=database_url, max_size=POOL_SIZE)
)
web = FastAPI()
bydesign = ByDesignClient(settings)


@web.post("/webhooks/{provider}")
async def webhook(request: Request) -> Response:
    found = routes.find(request.scope["path"])
    assert found is not None
    source, path = found
    delivery = Delivery(path, await request.body(), time.time_ns() // 1000)
    source.verify(settings.secrets(source.secret_setting), dict(request.headers.raw), delivery)
    _, token, event = source.parse(delivery)
    assert isinstance(event, MoolaPayment | MoolaCard | FluidEvent)
    async with pool.connection() as connection, connection.transaction():
        cursor = await connection.execute(
            """INSERT INTO peer_carts (token) VALUES (%s)
               ON CONFLICT (token) DO UPDATE SET token = excluded.token RETURNING cart, status""",
            [token],
        )
        [(stored, status)] = await cursor.fetchall()
        cart = fold_cart(token, [BUILT_IN.decode(Cart, stored), event] if stored else [event])
        is_matched = status == "pending" and cart.ready and bool(cart.cards)
        await connection.execute(
            "UPDATE peer_carts SET cart = %s, status = %s WHERE token = %s",
            [BUILT_IN.encode(cart), "matched" if is_matched else status, token],
        )
        if is_matched:
            await jobs.configure_task("record", connection=connection).defer_async(token=token)
    return Response(status_code=202)


async def record(token: str) -> None:
    async with pool.connection() as connection:
        cursor = await connection.execute(
            "UPDATE peer_carts SET status = 'recording' WHERE token = %s RETURNING cart, saved",
            [token],
        )
        [(stored, saved)] = await cursor.fetchall()
    cart = BUILT_IN.decode(Cart, stored)
    [order_id] = cart.bydesign_order_ids
    for line in cart.lines:
        if line.id not in saved and (terms := requests.terms_of(line)):
            request = requests.save_of(cart, line, terms, order_id, 30).request
            assert isinstance(replies.save_outcome(await bydesign.save(request), request), Done)
            async with pool.connection() as connection:
                await connection.execute(
                    "UPDATE peer_carts SET saved = saved || %s::text WHERE token = %s",
                    [line.id, token],
                )
    assert isinstance(replies.post_outcome(await bydesign.post(order_id)), Done)
    async with pool.connection() as connection:
        await connection.execute(
            "UPDATE peer_carts SET status = 'recorded' WHERE token = %s", [token]
        )


jobs.task(name="record", retry=5)(record)


async def main(command: str, port: str = "0") -> None:
    logging.basicConfig(level=logging.ERROR)
    async with pool, jobs.open_async():
        if command == "migrate":
            await jobs.schema_manager.apply_schema_async()
            async with pool.connection() as connection:
                await connection.execute(
                    """CREATE TABLE peer_carts (token text PRIMARY KEY, cart bytea,
                       status text DEFAULT 'pending', saved text[] DEFAULT '{}')"""
                )
        elif command == "worker":
            await jobs.run_worker_async(concurrency=CONCURRENCY, delete_jobs="successful")
        else:
            config = uvicorn.Config(
                web, port=int(port), http="httptools", access_log=False, log_level="error"
            )
            await uvicorn.Server(config).serve()


if __name__ == "__main__":
    with asyncio.Runner(loop_factory=uvloop.new_event_loop) as runner:
        runner.run(main(*sys.argv[1:]))
