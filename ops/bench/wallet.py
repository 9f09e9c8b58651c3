"""Connections behind a slow gateway, and credits through one shared clearing account."""

import signal
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from typing import Any

import psycopg
from confluent_kafka import Producer

from ops.bench.bench import Bench, check
from ops.local.deployment import Deployment, eventually
from ops.sandbox.cardcom import Cardcom
from ops.sandbox.server import Fault
from paystream.db.database import BY_KEY_PLANS
from paystream.kafka.config import client_config, topic_name
from paystream.settings import load_settings
from schemas.codec import BUILT_IN
from schemas.events import PaymentEvent
from schemas.topics import PAYMENT_EVENTS

_USERS = 75
_GATEWAY_SECONDS = 5
_WALLETS = 1000
_CREDITS = 10_000
_PEER_CONNECTIONS = (1, 4, 20)

_CONNECTIONS = """
    SELECT count(*), coalesce(max(extract(epoch FROM now() - xact_start)), 0)::float8
    FROM pg_stat_activity WHERE application_name = 'paystream'
"""
_ONE_CREDIT = """
    INSERT INTO ledger_transfers
        (id, kind, debit, credit, amount_minor, currency, is_recorded, reason)
    VALUES (%s, 'transfer', 'clearing:bench:ILS', %s, 1, 'ILS', true, 'bench')
"""

_numbers = count()


def behind_a_slow_gateway(bench: Bench) -> None:
    with bench.deployment("ingress", "api", "sinks") as running, _connect(running) as monitor:
        cardcom = running.sandbox[Cardcom]
        with ThreadPoolExecutor(_USERS) as users:
            wallets = list(users.map(lambda n: _sign_up(running, f"user-{n}"), range(_USERS)))
            cardcom.faults = [Fault("transact", delay=_GATEWAY_SECONDS)]
            payments = [
                users.submit(running.pay, "fundings", wallet_id=wallet, amount_minor=100)
                for wallet in wallets
            ]
            samples = []
            while not all(payment.done() for payment in payments):
                samples += monitor.execute(_CONNECTIONS).fetchall()
                time.sleep(0.02)
        check({it.result()["state"] for it in payments} == {"Confirmed"}, "a payment is open")
        check((len(cardcom.transactions), cardcom.most_busy) == (_USERS, 20), "wrong calls")
    connections, longest = map(max, zip(*samples, strict=True))
    check(longest < _GATEWAY_SECONDS / 2, "a transaction stayed open during a call")
    bench.ratios["wallet_connections"] = connections
    bench.runs["longest transaction behind a 5 s gateway, s"] = round(longest, 3)


def through_one_clearing_account(bench: Bench) -> None:
    with bench.deployment("sinks") as running, _connect(running) as database:
        settings = load_settings(running.settings)
        producer = Producer(client_config(settings))
        database.execute(
            """INSERT INTO ledger_accounts (id, owner, currency)
               SELECT 'w' || n, 'owner', 'ILS' FROM generate_series(0, %s - 1) AS n""",
            [_WALLETS],
        )

        def credited() -> int:
            sql = "SELECT -balance FROM ledger_accounts WHERE id = 'clearing:bench:ILS'"
            return sum(row[0] for row in database.execute(sql))

        def through_the_sink() -> float:
            running.roles["sinks"].send(signal.SIGSTOP)
            for number in (next(_numbers) for _ in range(_CREDITS)):
                producer.produce(
                    topic_name(settings, PAYMENT_EVENTS), _event(number), b"%d" % number
                )
            producer.flush()
            goal, began = credited() + _CREDITS, time.perf_counter()
            running.roles["sinks"].send(signal.SIGCONT)
            eventually(lambda: credited() == goal, 120, "the credits")
            return _CREDITS / (time.perf_counter() - began)

        def a_transaction_each() -> float:
            return max(_one_by_one(running, connections) for connections in _PEER_CONNECTIONS)

        through_the_sink()
        contenders = {"paystream": through_the_sink, "a transaction each": a_transaction_each}
        rates = bench.alternate("credits a second", contenders)
        check(running.command("wallet", "audit").returncode == 0, "the audit found a difference")
    bench.ratios["credits_vs_transaction_each"] = rates["paystream"] / rates["a transaction each"]


def _one_by_one(running: Deployment, connections: int) -> float:
    """The least that a transaction for each credit can be: one INSERT, with no Kafka."""
    each = 1000 // connections

    def credit(connection: psycopg.Connection[Any]) -> None:
        with connection:
            for number in (next(_numbers) for _ in range(each)):
                connection.execute(_ONE_CREDIT, [f"peer-{number}", f"w{number % _WALLETS}"])

    opened = [_connect(running) for _ in range(connections)]
    began = time.perf_counter()
    with ThreadPoolExecutor(connections) as workers:
        list(workers.map(credit, opened))
    return each * connections / (time.perf_counter() - began)


def _connect(running: Deployment) -> psycopg.Connection[Any]:
    connection = psycopg.connect(running.settings["DATABASE_URL"], autocommit=True)
    connection.execute(BY_KEY_PLANS.encode())
    return connection


def _sign_up(running: Deployment, owner: str) -> str:
    running.register_card(owner)
    return str(running.act("/v1/wallets", owner=owner, currency="ILS")["id"])


def _event(number: int) -> bytes:
    event = PaymentEvent(
        event_id=f"e{number}",
        flow="bench",
        provider="bench",
        kind="completed",
        reference=f"r{number}",
        payment_id=f"p{number}",
        amount_minor=1,
        currency="ILS",
        occurred_at=0,
        wallet_id=f"w{number % _WALLETS}",
    )
    return BUILT_IN.encode(event)
