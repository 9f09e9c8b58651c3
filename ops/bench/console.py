"""A search and its timeline, at two sizes of the log and of the database."""

import random
import time
from collections.abc import Callable
from contextlib import ExitStack
from statistics import median

import psycopg
from confluent_kafka import Producer

from ops.bench.bench import Bench, check
from ops.local.deployment import Deployment
from paystream.carts.fold import fold_cart
from paystream.kafka.config import client_config, topic_name
from paystream.settings import load_settings
from schemas.codec import BUILT_IN
from schemas.events import FluidEvent, MoolaCard, MoolaPayment, PaymentLine
from schemas.topics import FLUID_EXTERNAL_ID, MOOLA_CARD_DETAILS, MOOLA_P2M

_EVENTS = 1_000_000
_SEARCHES = 100
_MICROS_BETWEEN_CARTS = 10_000

# What the sink would have left for each cart, written in bulk.
_REST = """
    CREATE TEMPORARY VIEW numbered AS SELECT cart_token, substr(cart_token, 4) AS n FROM carts;
    INSERT INTO cart_references
    SELECT prefix || n, cart_token FROM numbered, unnest(ARRAY['', 'L', 'TX']) AS prefix;
    INSERT INTO effects (key, flow, entity, receiver, kind, request, request_hash, state, sends)
    SELECT 'bydesign:' || kind || ':' || n || CASE kind WHEN 'save' THEN ':L' || n ELSE '' END,
           'carts', 'cart:' || cart_token, 'bydesign', kind,
           '{"PaymentStatusTypeID":1,"Amount":64.50,"PromissoryAmount":0}', '', 'done', 1
    FROM numbered, unnest(ARRAY['save', 'post']) AS kind;
    INSERT INTO journal (entity, subject, event) SELECT entity, key, 'call done' FROM effects;
    ANALYZE
"""


def search_and_timeline(bench: Bench) -> None:
    with ExitStack() as stack:
        small, large = (stack.enter_context(bench.deployment("api")) for _ in range(2))
        contenders = {"a tenth": _filled(small, _EVENTS // 10), "all": _filled(large, _EVENTS)}
        times = bench.alternate("search and timeline, ms", contenders)
    bench.ratios["timeline_at_10x"] = times["all"] / times["a tenth"]


def _filled(running: Deployment, events: int) -> Callable[[], float]:
    carts, chance = events // 3, random.Random(0)
    _store(running, carts)

    def look_up(number: int) -> float:
        began = time.perf_counter()
        [found] = running.api("GET", "/v1/search", params={"q": f"TX{number}"}).json()
        story = running.api("GET", "/v1/timeline", params={"reference": found["reference"]}).json()
        took = time.perf_counter() - began
        placed = [it for it in story["moments"] if (it["position"] or "").count(":") == 2]
        check(story["id"] == f"ct_{number}" and len(placed) == 3, "a timeline is not whole")
        return took * 1000

    return lambda: median(look_up(chance.randint(1, carts)) for _ in range(_SEARCHES))


def _store(running: Deployment, carts: int) -> None:
    settings = load_settings(running.settings)
    producer = Producer(
        client_config(settings)
        | {"partitioner": "murmur2_random", "linger.ms": 20, "batch.size": 16_384}
    )
    names = [topic_name(settings, it) for it in (MOOLA_P2M, MOOLA_CARD_DETAILS, FLUID_EXTERNAL_ID)]
    began = time.time_ns() // 1000 - carts * _MICROS_BETWEEN_CARTS
    with psycopg.connect(running.settings["DATABASE_URL"]) as connection:
        columns = "cart_token, status, cart, announced, fluid_order_id"
        with connection.cursor().copy(f"COPY carts ({columns}) FROM STDIN") as copy:
            for number in range(1, carts + 1):
                token, at = f"ct_{number}", began + number * _MICROS_BETWEEN_CARTS
                parts = _webhooks(token, number, at)
                for name, event in zip(names, parts, strict=True):
                    producer.produce(name, BUILT_IN.encode(event), token, timestamp=at // 1000)
                cart = BUILT_IN.encode(fold_cart(token, parts))
                copy.write_row((token, "recorded", cart, "[]", f"F{number}"))
                if number % 10_000 == 0:
                    producer.flush()
        connection.execute(_REST)
    check(producer.flush(60) == 0, "Kafka did not take the events")


def _webhooks(token: str, number: int, at: int) -> tuple[MoolaPayment, MoolaCard, FluidEvent]:
    line = PaymentLine(id=f"L{number}", status="SUCCESS", amount_minor=6450, currency="USD")
    return (
        MoolaPayment(
            event_id=f"p{number}",
            received_at=at,
            cart_token=token,
            invoice_number=token,
            transaction_id=f"TX{number}",
            kyc_status="APPROVE",
            lines=(line,),
        ),
        MoolaCard(event_id=f"c{number}", received_at=at, cart_token=token, line_id=line.id),
        FluidEvent(
            event_id=f"f{number}",
            received_at=at,
            source="WEBHOOK",
            cart_token=token,
            fluid_order_id=f"F{number}",
            bydesign_order_id=number,
        ),
    )
