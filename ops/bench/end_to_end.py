"""From HTTP in to Save and Post out: against a job queue, against the slots, and at scale."""

import sys
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from statistics import geometric_mean, median, quantiles

import psycopg

from ops.bench.bench import Bench, check, peak_mb
from ops.bench.hops import hops_ms
from ops.bench.libraries import SWAPS
from ops.bench.load import SampleCart, flood, new_carts, on_the_wire, paced
from ops.local.deployment import Deployment, eventually
from ops.local.process import Child, free_port, is_listening
from ops.local.roles import COMMAND
from ops.sandbox.bydesign import ByDesign
from ops.sandbox.server import Fault
from paystream.cpu_time import family_seconds
from paystream.services import Services
from paystream.settings import load_settings
from paystream.status import consumer_lag

CARTS_PER_RUN = 4000
USUAL_CARTS_STORED = 10_000
BACKLOG_CARTS = 33_334  # 100,000 events
_PACED_SECONDS = 12
_SLOW_CALL_SECONDS = 0.2


@dataclass
class System:
    running: Deployment
    ports: Sequence[int]
    processes: Sequence[Child]
    servers: Sequence[Child]
    """Those that it needs."""
    peaks_mb: list[float] = field(default_factory=list)
    """The largest process's peak in each run."""
    cpu_ms_per_cart: list[dict[str, float]] = field(default_factory=list)
    """In each run, by process."""
    due: dict[int, float] = field(default_factory=dict)
    """When each order's last webhook was to be sent, in the latest paced run."""

    @property
    def bydesign(self) -> ByDesign:
        return self.running.sandbox[ByDesign]

    def rate(self, how_many: int = CARTS_PER_RUN, *, with_the_books: bool = False) -> float:
        carts = self._fresh(how_many)
        requests = on_the_wire(carts, self.running.settings)
        before = {child: family_seconds(child.pid) for child in (*self.processes, *self.servers)}
        began = time.time()
        self.running.sandbox.run(flood(self.ports, requests))
        self._await_recorded(carts)
        if with_the_books:
            self._await_the_books()
        spent = {it.name: family_seconds(it.pid) - seconds for it, seconds in before.items()}
        self.cpu_ms_per_cart.append({n: round(s * 1000 / how_many, 3) for n, s in spent.items()})
        return how_many / (max(self.bydesign.posted.values()) - began)

    def p99_ms(self, per_second: float) -> float:
        carts = self._fresh(int(per_second * _PACED_SECONDS))
        requests = on_the_wire(carts, self.running.settings)
        schedule = self.running.sandbox.run(paced(self.ports, requests, per_second * 3))
        self._await_recorded(carts)
        self.due = dict(zip((cart.order for cart in carts), schedule[2::3], strict=True))
        saves = self.bydesign.by_order
        delays = [saves[order][0]["ReceivedAt"] - due for order, due in self.due.items()]
        return float(quantiles(delays, n=100)[98] * 1000)

    def backlog_peak_mb(self) -> float:
        """Take in a backlog while ByDesign is down, and then work it off."""
        sandbox, carts = self.running.sandbox, self._fresh(BACKLOG_CARTS)
        sandbox.run(self.bydesign.stop())
        sandbox.run(flood(self.ports, on_the_wire(carts, self.running.settings)))
        services = Services(load_settings(self.running.settings))
        eventually(lambda: not any(consumer_lag(services).values()), 600, "no lag", every=1)
        sandbox.run(self.bydesign.start())
        self._await_recorded(carts)
        return self.peaks_mb[-1]

    def _fresh(self, how_many: int) -> list[SampleCart]:
        self.bydesign.forget()
        for child in self.processes:
            Path(f"/proc/{child.pid}/clear_refs").write_text("5")  # resets the peak
        return new_carts(how_many)

    def _await_the_books(self) -> None:
        """Judging and announcing a cart come after its Post, and are part of its cost."""
        sql = "SELECT FROM changed_payments UNION ALL SELECT FROM outbox LIMIT 1"
        with psycopg.connect(self.running.settings["DATABASE_URL"], autocommit=True) as connection:
            eventually(lambda: not connection.execute(sql).rowcount, 300, "the books", every=0.1)

    def _await_recorded(self, carts: list[SampleCart]) -> None:
        bydesign = self.bydesign

        def is_finished() -> bool:
            check(all(child.is_running for child in self.processes), "a process stopped")
            return len(bydesign.posted) >= len(carts)

        eventually(is_finished, 60 + len(carts) / 50, "every Post")
        saved = Counter(
            (s["OrderID"], str(s["Amount"]), s["Last4CCNumber"]) for s in bydesign.saves
        )
        check(saved == Counter((c.order, "64.50", "4242") for c in carts), "a Save is wrong")
        self.peaks_mb.append(max(map(peak_mb, self.processes)))


def against_job_queue(bench: Bench) -> None:
    with _paystream(bench) as ours, _job_queue(bench) as theirs:
        systems = {"paystream": ours, "job queue": theirs}
        for system in systems.values():
            system.rate(2000, with_the_books=True)  # warms the JIT, the pools and the caches
            system.cpu_ms_per_cart.clear()
        rates = bench.alternate(
            "carts a second",
            {name: partial(s.rate, with_the_books=True) for name, s in systems.items()},
        )
        bench.runs["CPU ms a cart"] = {name: s.cpu_ms_per_cart for name, s in systems.items()}
        bench.ratios["end_to_end_vs_job_queue"] = rates["paystream"] / rates["job queue"]
        cpu = {n: median(sum(it.values()) for it in s.cpu_ms_per_cart) for n, s in systems.items()}
        bench.ratios["cpu_per_cart_vs_job_queue"] = cpu["job queue"] / cpu["paystream"]
        p99 = bench.alternate(
            "p99 ms",
            {name: partial(s.p99_ms, rates["job queue"] / 2) for name, s in systems.items()},
        )
        bench.ratios["p99_vs_job_queue"] = p99["paystream"] / p99["job queue"]
        bench.runs["ms by hop"] = hops_ms(ours.running, ours.due)


def against_fastavro(bench: Bench) -> None:
    """In many short pairs, because the host's speed drifts by more than the difference."""
    for name in SWAPS:
        swapped = sys.executable, "-P", "-m", "ops.bench.libraries", name
        with _paystream(bench) as ours, _paystream(bench, swapped) as theirs:
            turns = ([ours, theirs, theirs, ours] * 11)[:42]
            rates = [(system is ours, system.rate(1000)) for system in turns][2:]  # after warming
        means = [
            geometric_mean(rate for is_ours, rate in rates if is_ours == side) for side in (1, 0)
        ]
        bench.runs[f"carts a second, ours and with {name}"] = means
        bench.ratios[f"vs_{name.replace('-', '_')}"] = means[0] / means[1]


def against_the_slots(bench: Bench) -> None:
    with _paystream(bench) as system:

        def calls_per_second() -> float:
            system.bydesign.faults = [Fault(delay=_SLOW_CALL_SECONDS)]
            system.rate(1500)
            times = [request.at for _, request in system.bydesign.calls]
            return len(times) / (max(times) + _SLOW_CALL_SECONDS - min(times))

        rate = bench.alternate("calls a second", {"paystream": calls_per_second})["paystream"]
        slots = load_settings(system.running.settings).by_design_concurrency
        check(system.bydesign.most_busy <= slots, "more calls at once than slots")
        bench.ratios["sink_vs_limit"] = rate / (slots / _SLOW_CALL_SECONDS)


def at_ten_times_the_size(bench: Bench) -> None:
    with _paystream(bench) as usual, _paystream(bench) as large:
        usual.rate(USUAL_CARTS_STORED)
        # Three backlogs also leave ten times the usual carts stored.
        backlog = bench.alternate("peak MB with a backlog", {"paystream": large.backlog_peak_mb})
        stored = BACKLOG_CARTS * bench.rounds
        if stored < 10 * USUAL_CARTS_STORED:
            large.rate(10 * USUAL_CARTS_STORED - stored)
        rates = bench.alternate("carts a second by size", {"1x": usual.rate, "10x": large.rate})
        peaks = {"1x": usual.peaks_mb[-bench.rounds :], "10x": large.peaks_mb[-bench.rounds :]}
    bench.runs["peak MB by size"] = peaks
    bench.ratios["rate_at_10x"] = rates["10x"] / rates["1x"]
    worst = max(median(peaks["10x"]), backlog["paystream"])
    bench.ratios["memory_at_10x"] = worst / median(peaks["1x"])
    bench.runs["largest role MB"] = max(large.peaks_mb)


@contextmanager
def _paystream(bench: Bench, command: Sequence[str] = COMMAND) -> Iterator[System]:
    with bench.deployment() as running:
        for role in [
            running.add(name, command=command) for name in ("ingress", "streams", "sinks")
        ]:
            role.wait_ready()
        roles = list(running.roles.values())
        yield System(running, [running.roles["ingress"].port], roles, bench.infra.children)


@contextmanager
def _job_queue(bench: Bench) -> Iterator[System]:
    with bench.deployment() as running, ExitStack() as stack:
        with bench.peer(running, "job_queue", "migrate") as migration:
            eventually(lambda: not migration.is_running, what="the peer's tables")
            check(migration.exit_code == 0, migration.log.read_text())
        port = free_port()
        web = stack.enter_context(bench.peer(running, "job_queue", "web", port))
        worker = stack.enter_context(bench.peer(running, "job_queue", "worker"))
        web.wait_until(lambda: is_listening(port))
        postgres = [child for child in bench.infra.children if child.name == "postgres"]
        yield System(running, [port], [web, worker], postgres)
