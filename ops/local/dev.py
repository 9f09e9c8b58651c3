"""`paystream dev`: the ingress and the API on one port, and the workers as its children."""

import asyncio
import signal
import socket
import threading
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path

import uvloop
from prometheus_client import generate_latest
from prometheus_client.metrics_core import Metric
from prometheus_client.parser import text_string_to_metric_families

from api.role import Api
from ingress.role import Ingress
from ops.demo.sample import Sample
from ops.local.data_folder import made_up_secrets, write_env_file
from ops.local.deployment import Deployment
from ops.local.infra import Infra, running_infra
from ops.local.process import LOOPBACK, Child
from ops.local.roles import RoleProcess, stop_all
from ops.sandbox.host import PROVIDERS, running_sandbox
from ops.terminal import notes
from paystream.effects.model import Decision
from paystream.errors import SetupError, UnavailableError
from paystream.logs import configure_logs, log
from paystream.migrate import migrate
from paystream.operating.adopting import adopt
from paystream.pairing.rules import NotPairedError, Verdict
from paystream.services import Services
from paystream.serving import Receive, Role, Scope, Send, listen, serve
from paystream.settings import Settings, load_settings
from paystream.waiting import wait_for_event


def run_infra_only(folder: Path, given: Mapping[str, str]) -> None:
    with _migrated(folder, given) as (infra, values):
        names = ("KAFKA_BOOTSTRAP_SERVERS", "DATABASE_URL")
        write_env_file(folder / "env", {name: values[name] for name in names})
        notes.print(f"Ready. The settings are in {folder / 'env'}. Ctrl-C stops both.")
        while True:
            threading.Event().wait(0.5)
            _raise_if_one_stopped(infra.children)


def run_dev(folder: Path, port: int, given: Mapping[str, str], *, sample: bool = False) -> None:
    real = [kind.url_setting for kind in PROVIDERS if kind.url_setting in given]
    if sample and real:
        raise SetupError(f"--sample invents payments, so it needs the sandbox: unset {real[0]}")
    with ExitStack() as stack:
        listener = stack.enter_context(listen(LOOPBACK, port))
        infra, values = stack.enter_context(_migrated(folder, given))
        sandbox = stack.enter_context(running_sandbox(values, folder / "sandbox"))
        sandbox.notify(_url_of(listener), values)
        found_here = {**infra.settings, **sandbox.settings, "PAYSTREAM_URL": _url_of(listener)}
        found_here["PAYSTREAM_PUBLIC_URL"] = values.get("PAYSTREAM_PUBLIC_URL", _url_of(listener))
        values = {"PAYSTREAM_STATE_DIR": str(folder / "state"), **values, **found_here}
        settings = load_settings(values)
        configure_logs("dev", settings.paystream_log_level)

        workers = [RoleProcess(role, values, folder / "logs") for role in ("streams", "sinks")]
        stack.callback(stop_all, workers)
        for worker in workers:
            worker.start()
        for worker in workers:
            worker.wait_ready()
        write_env_file(folder / "env", found_here)
        notes.print(f"Paystream is on {_url_of(listener)}. Ctrl-C stops it.")
        notes.print(f"  The console is at {_url_of(listener)}/console")
        if not settings.paystream_console_users:
            kept_in = "your settings" if "PAYSTREAM_API_TOKEN" in given else folder / "secrets"
            notes.print(f"  Sign in with any name and PAYSTREAM_API_TOKEN, from {kept_in}")
        notes.print(f"  Its settings, secrets and logs are in {folder}")
        for provider in sandbox.providers.values():
            notes.print(f"  The {provider.name} sandbox shows what it got at {provider.state_url}")
        if sample:
            stopping, traffic = threading.Event(), Sample(Deployment(values, sandbox, folder))
            stack.callback(stopping.set)
            threading.Thread(target=traffic.play, args=[stopping], daemon=True).start()
        try:
            uvloop.run(serve(_Front(settings, workers, infra.children), listener))
        finally:
            _ignore_signals()


@contextmanager
def _migrated(folder: Path, given: Mapping[str, str]) -> Iterator[tuple[Infra, dict[str, str]]]:
    load_settings(given)  # a wrong setting should not cost a start of Kafka
    with running_infra(folder, given, long_lived=True) as infra:
        try:
            values = {**given, **infra.settings, **made_up_secrets(folder, given)}
            _migrate(load_settings(values), infra)
            yield infra, values
        finally:
            _ignore_signals()
            (folder / "env").unlink(missing_ok=True)


def _migrate(settings: Settings, infra: Infra) -> None:
    """No `adopt` can reach servers that end with this command, so new topics are taken here."""
    try:
        migrate(settings)
    except NotPairedError as error:
        if not (infra.kafka and infra.postgres):
            raise
        if error.verdict is not Verdict.NEW_TOPICS:
            raise SetupError(
                "the data folder's `kafka` has seen payments that its `postgres` lacks: "
                "put back the one that is missing, or use a new --data-dir"
            ) from None
        uvloop.run(_adopt(settings))


async def _adopt(settings: Settings) -> None:
    async with Services(settings) as services:
        await adopt(services, Decision("dev", "the data folder has new topics"))


def _ignore_signals() -> None:
    """A second Ctrl-C must not interrupt the stopping of children."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)


def _url_of(listener: socket.socket) -> str:
    return f"http://{LOOPBACK}:{listener.getsockname()[1]}"


def _raise_if_one_stopped(servers: list[Child]) -> None:
    for server in servers:
        if not server.is_running:
            raise SetupError(f"{server.name} stopped; see {server.log}")


class _Front(Role):
    def __init__(self, settings: Settings, workers: list[RoleProcess], servers: list[Child]):
        super().__init__(settings)
        self._ingress = Ingress(settings)
        self._api = Api(settings)
        self._workers = workers
        self._servers = servers

    async def start(self) -> None:
        await self._api.start()
        await self._ingress.start()

    async def run(self, stopping: asyncio.Event) -> None:
        jobs = (self._ingress.run, self._api.run, self._keep_children_running)
        await asyncio.gather(*(job(stopping) for job in jobs))

    def raise_if_stuck(self) -> None:
        self._api.raise_if_stuck()

    async def _keep_children_running(self, stopping: asyncio.Event) -> None:
        while not await wait_for_event(stopping, 1):
            for child in (*self._servers, *self._workers):
                if not child.is_running:
                    log.warning("restarting", process=child.name, exit_code=child.exit_code)
                    child.start()

    async def check(self) -> None:
        await self._ingress.check()
        await self._api.check()
        for worker in self._workers:
            if not await asyncio.to_thread(worker.is_ready):
                raise UnavailableError(f"{worker.name} is not ready")

    async def metrics(self) -> bytes:
        pages = {"front": await super().metrics()}
        for worker in self._workers:
            pages[worker.name] = (await asyncio.to_thread(worker.get, "/metrics"))[1]
        return generate_latest(_MergedMetrics(pages))

    async def handle(self, scope: Scope, receive: Receive, send: Send) -> None:
        role = self._ingress if self._ingress.webhooks.serves(scope["path"]) else self._api
        await role.handle(scope, receive, send)

    async def close(self) -> None:
        await self._ingress.close()
        await self._api.close()


class _MergedMetrics:
    def __init__(self, pages: Mapping[str, bytes]) -> None:
        self._pages = pages

    def collect(self) -> list[Metric]:
        merged: dict[str, Metric] = {}
        for process, page in self._pages.items():
            text = page.decode() if page.startswith(b"#") else ""
            for family in text_string_to_metric_families(text):
                empty = Metric(family.name, family.documentation, family.type)
                for sample in family.samples:
                    labels = {**sample.labels, "process": process}
                    merged.setdefault(family.name, empty).add_sample(
                        sample.name, labels, sample.value
                    )
        return list(merged.values())
