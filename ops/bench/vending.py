"""A machine's paid poll, at two sizes of the register and of the history."""

import json
import random
import time
from collections.abc import Callable
from contextlib import ExitStack

import psycopg
import uvloop

from ops.bench.bench import Bench, check
from ops.bench.load import flood, http_request
from ops.local.deployment import Deployment
from paystream.providers import tcn

_MACHINES, _OPERATIONS = 1000, 100_000
_POLLS = 5000

# One sale in ten is paid and waits to be dispensed. The others were dispensed long ago.
_FILL = """
    INSERT INTO machines (id, payment_owner_mode, payment_owner_key, secret)
    SELECT 'm' || n, 'BALLBOX', 'ballbox-default', 's' || n
    FROM generate_series(0, {machines} - 1) n;
    INSERT INTO payment_operations (
        id, machine_id, txn_id, reference, source, owner_mode, owner_key, amount_minor, currency,
        status, order_id, dispense, created_at, cancel_at, approved_at, released_at, release_until)
    SELECT md5(n::text), 'm' || n % {machines}, n, 'payment-vm_m' || n % {machines} || '-txn_' || n,
           'tcn', 'BALLBOX', 'ballbox-default', 435000, 'ARS', 'APPROVED', 'ORD' || n,
           CASE WHEN n % 10 > 0 THEN 'dispensed' END, now(), now(), now(), now(),
           now() + interval '1 day'
    FROM generate_series(0, {operations} - 1) n;
    ANALYZE
"""


def paid_polls(bench: Bench) -> None:
    with ExitStack() as stack:
        small, large = (stack.enter_context(bench.deployment("api")) for _ in range(2))
        contenders = {"a tenth": _filled(small, 10), "all": _filled(large, 1)}
        costs = bench.alternate("paid poll, µs", contenders)
    bench.ratios["paid_poll_at_10x"] = costs["all"] / costs["a tenth"]


def _filled(running: Deployment, fraction: int) -> Callable[[], float]:
    machines, operations = _MACHINES // fraction, _OPERATIONS // fraction
    with psycopg.connect(running.settings["DATABASE_URL"]) as connection:
        connection.execute(_FILL.format(machines=machines, operations=operations).encode())

    def poll(trade: int) -> tuple[str, bytes]:
        fields = {"FunCode": 9000, "MachineID": f"m{trade % machines}", "TradeNo": trade}
        return f"{tcn.PATH}/s{trade % machines}", json.dumps(fields).encode()

    def measure() -> float:
        trades = random.Random(0).choices(range(operations), k=_POLLS)
        for trade in trades[:100]:
            path, body = poll(trade)
            answer = running.http.post(running.url_of("api") + path, content=body).json()
            check((answer["Status"] == "0") == (trade % 10 == 0), "a poll got the wrong answer")
        requests = [http_request(*poll(trade), {}) for trade in trades]
        began = time.perf_counter()
        uvloop.run(flood([running.roles["api"].port], requests, 16))
        return (time.perf_counter() - began) / _POLLS * 1e6

    return measure
