"""A throwaway deployment of real processes, for the demo, the tests and the measurements."""

import json
import subprocess
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import httpx

from ops.local.data_folder import made_up_secrets
from ops.local.process import LOOPBACK, free_port
from ops.local.roles import COMMAND, RoleProcess, child_environment, stop_all
from ops.sandbox.cardcom import Cardcom
from ops.sandbox.gateway import ROUTES, reference_in
from ops.sandbox.host import Sandbox, running_sandbox
from ops.sandbox.machine import Machine
from ops.sandbox.mercadopago import BALLBOX, owned_by
from ops.sandbox.webhooks import Webhook
from paystream.ids import new_id
from paystream.migrate import migrate
from paystream.settings import load_settings

T = TypeVar("T")

ROLES = ("ingress", "api", "streams", "sinks")


class Deployment:
    def __init__(self, settings: dict[str, str], sandbox: Sandbox, folder: Path) -> None:
        self.settings = settings
        self.sandbox = sandbox
        self.folder = folder
        self.roles: dict[str, RoleProcess] = {}
        self.program: Sequence[str] = COMMAND
        """The release that new roles and commands run."""
        self.http = httpx.Client(timeout=30, trust_env=False)

    def add(
        self,
        role: str,
        name: str | None = None,
        command: Iterable[str] = (),
        options: Iterable[str] = (),
        **settings: str,
    ) -> RoleProcess:
        name = name or role
        state = {"PAYSTREAM_STATE_DIR": str(self.folder / f"{name}-state")}
        is_public = role == "ingress" and name in ("ingress", "ingress-1")
        port = httpx.URL(self.settings["PAYSTREAM_PUBLIC_URL"]).port if is_public else None
        if name in self.roles:  # its callers keep the address
            port = self.roles[name].port
        values = self.settings | state | settings
        process = RoleProcess(
            role, values, self.folder, name, command or self.program, port, options
        )
        self.roles[name] = process
        process.start()
        return process

    def start(self, *roles: str) -> None:
        """Start roles that are new or have stopped, and wait until they are ready."""
        for name in roles:
            self.roles[name].start() if name in self.roles else self.add(name)
        for name in roles:
            self.roles[name].wait_ready()

    def url_of(self, role: str) -> str:
        """Of its first process, else of `paystream dev`."""
        urls = (process.url for process in self.roles.values() if process.role == role)
        return next(urls, None) or self.settings["PAYSTREAM_URL"]

    def post(self, webhook: Webhook) -> httpx.Response:
        url = self.url_of("ingress") + webhook.path
        return self.http.request(
            webhook.method, url, content=webhook.body, headers=webhook.headers(self.settings)
        )

    def send(self, *webhooks: Webhook) -> None:
        for webhook in webhooks:
            if (response := self.post(webhook)).is_error:
                response.raise_for_status()

    def api(self, method: str, path: str, **options: Any) -> httpx.Response:
        token = {"Authorization": f"Bearer {self.settings['PAYSTREAM_API_TOKEN']}"}
        headers = token | options.pop("headers", {})
        return self.http.request(method, self.url_of("api") + path, headers=headers, **options)

    def act(self, path: str, key: str | None = None, /, **body: object) -> dict[str, Any]:
        """POST under an idempotency key, a new one by default."""
        headers = {"Idempotency-Key": key or new_id("key")}
        return dict(self.api("POST", path, json=body, headers=headers).json())

    def pay(self, kind: str, **details: object) -> dict[str, Any]:
        """Create a wallet payment, and confirm it with the payer's newest instrument."""
        path = "/v1/payments/" + self.act(f"/v1/{kind}", **details)["id"]
        instrument = self.api("GET", f"{path}/session").json()["instruments"][-1]["id"]
        return self.act(f"{path}/confirm", instrument_id=instrument, mode="sync")

    def buy(self, order_id: str, provider: str, **order: object) -> str:
        """Order for 25.00 and pay at a stand-in. Returns its id for the payment."""
        currency = "KES" if provider == "mpesa" else "USD"
        self.act("/v1/orders", id=order_id, total_minor=2500, currency=currency, **order)
        opened = self.act(f"{ROUTES}/{provider}/init", order_id=order_id)
        reference = reference_in(opened, self.order(order_id))
        self.send(*self.sandbox.gateway(provider).pay(reference))
        return reference

    def order(self, order_id: str) -> dict[str, Any]:
        return dict(self.api("GET", f"/v1/orders/{order_id}").raise_for_status().json())

    def cart(self, token: str) -> dict[str, Any]:
        """Empty until the sink has heard of it."""
        response = self.api("GET", f"/v1/carts/{token}")
        return {} if response.status_code == 404 else dict(response.raise_for_status().json())

    def call_back(self, request: Webhook) -> dict[str, Any]:
        url = self.url_of("api") + request.path
        return dict(self.http.post(url, content=request.body, headers=request.headers({})).json())

    def machine(self, name: str, owner: str = BALLBOX) -> Machine:
        """Register a vending machine, and return its simulation."""

        async def post(path: str, form: bytes) -> dict[str, str]:
            return dict(self.http.post(self.url_of("api") + path, content=form).json())

        made = self.api("PUT", f"/v1/machines/{name}", json=owned_by(owner)).raise_for_status()
        return Machine(name, made.json()["tcn_url"], post)

    def register_card(self, user: str, monthly_amount: str = "10.00") -> str:
        """Go through Cardcom's page as a user would. Returns the card's token."""

        def cards() -> int:
            return len(self.api("GET", "/api/billing/tokens", params={"userId": user}).json())

        before, wanted = cards(), {"userId": user, "amount": monthly_amount}
        page = self.api("POST", "/api/payments/init", json=wanted).raise_for_status().json()
        self.http.post(page["paymentPageUrl"])
        eventually(lambda: cards() > before, what=f"a card for {user}")
        result = self.sandbox[Cardcom].results[page["paymentPageUrl"].rpartition("/")[2]]
        return str(result["TokenInfo"]["Token"])

    def command(self, *arguments: object) -> subprocess.CompletedProcess[str]:
        ingress = self.roles.get("ingress")
        address = {"PAYSTREAM_URL": ingress.url} if ingress else {}
        environment = child_environment(self.settings | address)
        words = list(map(str, arguments))
        if self.program == COMMAND:
            return run_command(words, environment, self.folder)
        return run_command(words, environment, self.folder, self.program)

    def migrate(self) -> None:
        if (result := self.command("migrate")).returncode:
            raise RuntimeError(f"paystream migrate failed: {result.stderr}")

    def ask(self, *arguments: object) -> Any:
        """Run a `paystream` command with `--json`."""
        result = self.command(*arguments, "--json")
        if result.returncode:
            raise RuntimeError(f"paystream {arguments[0]} failed: {result.stderr}")
        return json.loads(result.stdout)


def run_command(
    arguments: list[str], env: dict[str, str], cwd: Path, program: Sequence[str] = COMMAND
) -> subprocess.CompletedProcess[str]:
    command = [*program, *arguments]
    return subprocess.run(command, env=env, cwd=cwd, capture_output=True, text=True, check=False)


@contextmanager
def deployment(given: Mapping[str, str], folder: Path) -> Iterator[Deployment]:
    """Migrated, with a sandbox and secrets, and no role started yet."""
    with unmigrated(given, folder) as running:
        migrate(load_settings(running.settings))
        yield running


@contextmanager
def unmigrated(
    given: Mapping[str, str], folder: Path, sandbox_folder: Path | None = None
) -> Iterator[Deployment]:
    """With `sandbox_folder`, the stand-ins keep what they hold there."""
    folder.mkdir(parents=True, exist_ok=True)
    with running_sandbox(given, sandbox_folder) as sandbox:
        public = {"PAYSTREAM_PUBLIC_URL": f"http://{LOOPBACK}:{free_port()}"}
        settings = {**sandbox.settings, **public, **given, **made_up_secrets(folder, given)}
        running = Deployment(settings, sandbox, folder)
        try:
            yield running
        finally:
            running.http.close()
            stop_all(running.roles.values())


def eventually(
    probe: Callable[[], T | None], seconds: float = 60, what: str = "", every: float = 0.03
) -> T:
    """Wait for a condition, and return its first truthy value."""
    deadline = time.monotonic() + seconds
    while not (value := probe()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {seconds:g} s for {what or 'a condition'}")
        time.sleep(every)
    return value
