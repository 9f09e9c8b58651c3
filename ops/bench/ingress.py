"""Acknowledged webhooks a second, against an app that does nothing."""

import os
import time
from functools import partial

from ops.bench.bench import Bench, check
from ops.bench.load import flood, new_carts, on_the_wire
from ops.local.process import free_port, is_listening
from paystream.kafka.admin import Admin
from paystream.settings import load_settings
from schemas.topics import JOIN_SOURCES

_CARTS = 15_000
_WORKERS = max(os.cpu_count() or 1, 2)


def against_an_empty_app(bench: Bench) -> None:
    port = free_port()
    with bench.deployment("ingress") as running, bench.peer(running, "empty_app", port) as empty:
        empty.wait_until(lambda: is_listening(port))
        workers = running.add("ingress", "workers", options=("--workers", str(_WORKERS)))
        workers.wait_ready()
        requests = on_the_wire(new_carts(_CARTS), running.settings)

        def rate(port: int) -> float:
            began = time.perf_counter()
            running.sandbox.run(flood([port], requests))
            return len(requests) / (time.perf_counter() - began)

        contenders = {
            "paystream": partial(rate, running.roles["ingress"].port),
            "empty app": partial(rate, port),
            f"paystream with {_WORKERS} workers": partial(rate, workers.port),
        }
        for warm_up in contenders.values():
            warm_up()
        rates = bench.alternate("webhooks a second", contenders)
        in_kafka = Admin(load_settings(running.settings)).lag("streams", JOIN_SOURCES)
        check(
            in_kafka == 2 * len(requests) * (bench.rounds + 1), "Kafka lacks acknowledged webhooks"
        )
    bench.ratios["ingress_vs_empty_app"] = rates["paystream"] / rates["empty app"]
