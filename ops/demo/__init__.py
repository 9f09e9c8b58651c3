"""`paystream demo`: start everything, play each flow's scene, check what the sandbox got."""

from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

from ops.demo import billing, carts, shop, starting, wallet
from ops.local.deployment import ROLES, deployment
from ops.local.infra import isolated, running_infra
from ops.terminal import heading, notes, output

_SCENES = (carts.play, billing.play, wallet.play, shop.play, starting.vending, starting.checkout)
_HURRIED = {
    "VENDING_POLL_SECONDS": "1",
    "PAYSTREAM_RETRY_BASE_SECONDS": "0.04",
    "PAYSTREAM_CARD_WAIT_SECONDS": "10",
}


def run_demo(given: Mapping[str, str]) -> bool:
    # Only the servers are taken from the settings: invented payments must reach no real provider.
    servers = {k: v for k, v in given.items() if k.startswith(("KAFKA_", "DATABASE_"))}
    servers.pop("KAFKA_TOPIC_PREFIX", None)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory(prefix="paystream-demo-")))
        infra = stack.enter_context(running_infra(folder, servers))
        for server in infra.children:
            stack.callback(server.kill)  # their data goes with the folder
        prefix = "" if infra.kafka else None
        scratch = stack.enter_context(isolated(servers | infra.settings, prefix))
        running = stack.enter_context(deployment(scratch | _HURRIED, folder / "roles"))
        notes.print("Starting the ingress, the API, the stream worker and the sinks")
        running.start(*ROLES)
        try:
            checks = {name: ok for scene in _SCENES for name, ok in scene(running).items()}
        except TimeoutError as error:
            checks = {str(error): False}
        heading("Checks")
        for name, ok in checks.items():
            output.print(f"  {'ok    ' if ok else 'FAILED'}  {name}", style=None if ok else "red")
        notes.print("Stopping")
    return all(checks.values())
