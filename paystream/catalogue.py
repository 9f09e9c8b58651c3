"""The flows, and the webhook routes that they declare. A new flow adds one line here."""

from pkgutil import resolve_name

from paystream.billing.flow import BILLING
from paystream.carts.flow import CARTS
from paystream.checkout.flow import CHECKOUT
from paystream.declaration import Flow
from paystream.errors import SetupError
from paystream.orders.flow import ORDERS
from paystream.settings import Settings
from paystream.vending.flow import VENDING
from paystream.wallet.flow import WALLET
from paystream.webhooks.source import Proof, Source

BUILT_IN = (CARTS, CHECKOUT, BILLING, ORDERS, WALLET, VENDING)


def flows_of(settings: Settings) -> tuple[Flow, ...]:
    """On or off: ours, and then those of `PAYSTREAM_EXTRA_FLOWS`."""
    flows = {flow.name: flow for flow in BUILT_IN}
    for reference in filter(None, map(str.strip, settings.paystream_extra_flows.split(","))):
        problem = f"PAYSTREAM_EXTRA_FLOWS: {reference}"
        try:
            flow = resolve_name(reference)
        except (ImportError, AttributeError, ValueError) as error:
            raise SetupError(f"{problem} cannot be imported: {error}") from None
        if not isinstance(flow, Flow):
            raise SetupError(f"{problem} is not a Flow (module:NAME)")
        if flow.name in flows:
            raise SetupError(f"{problem} takes the name {flow.name}, which another flow has")
        if missing := [name for name in flow.depends_on if name not in flows]:
            raise SetupError(f"{problem} depends on {missing[0]}, which must come before it")
        flows[flow.name] = flow
    return tuple(flows.values())


def webhook_sources(settings: Settings) -> tuple[Source, ...]:
    declared = (flow.webhooks for flow in flows_of(settings) if flow.is_on(settings))
    return tuple(source for sources in declared if sources for source in sources(settings))


def open_proofs(source: Source, settings: Settings) -> list[tuple[Proof, tuple[bytes, ...]]]:
    """Those that the settings turn on, with their secrets. With none, the route is closed."""
    found = ((proof, settings.secrets(proof.secret_setting)) for proof in source.proofs)
    return [(proof, secrets) for proof, secrets in found if secrets]


class Routes:
    """The webhook routes of the flows that are on."""

    def __init__(self, settings: Settings) -> None:
        self.sources = webhook_sources(settings)
        self._by_path = {path: source for source in self.sources for path in source.paths}
        self._before_an_id = [path for path in self._by_path if path.endswith("/")]

    def find(self, path: str) -> tuple[Source, str] | None:
        """The source that serves a path, and the path without a trailing slash."""
        path = path.removesuffix("/")
        source = self._by_path.get(path) or self._by_path.get(
            max(filter(path.startswith, self._before_an_id), key=len, default="")
        )
        return (source, path) if source else None
