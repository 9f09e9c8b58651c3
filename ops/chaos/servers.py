"""The ways in which a run's Kafka and PostgreSQL are laid out."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from urllib.parse import urlsplit

from ops.chaos.standby import Pair, running_pair
from ops.local.infra import Infra, running_infra
from ops.local.process import LOOPBACK, Child, free_port
from ops.local.proxy import Proxy

_BROKERS = 3
_REPLICATED = {"KAFKA_REPLICATION_FACTOR": str(_BROKERS)}


@dataclass(frozen=True)
class Servers:
    settings: Mapping[str, str]
    brokers: Sequence[Child]
    databases: Sequence[Child]
    detour: Mapping[str, str] = field(default_factory=dict)
    """The addresses that the roles use instead. The judge goes straight to the servers."""
    proxies: Mapping[str, Sequence[Proxy]] = field(default_factory=dict)
    """By the server behind them."""
    pair: Pair | None = None


@contextmanager
def plain(folder: Path) -> Iterator[Servers]:
    with running_infra(folder, {}, _BROKERS) as infra:
        yield _servers_of(infra)


@contextmanager
def behind_proxies(folder: Path) -> Iterator[Servers]:
    """Each broker advertises its proxy on a second listener, and replicates on the first."""
    with ExitStack() as stack:
        kafka = [stack.enter_context(Proxy(free_port())) for _ in range(_BROKERS)]

        def second_listener(node: dict[str, object]) -> dict[str, object]:
            proxy = kafka[int(str(node["node.id"]))]
            address, names = f"PROXIED://{LOOPBACK}", ("PLAINTEXT", "CONTROLLER", "PROXIED")
            return {
                "listeners": f"{node['listeners']},{address}:{proxy.target}",
                "advertised.listeners": f"{node['advertised.listeners']},{address}:{proxy.port}",
                "listener.security.protocol.map": ",".join(f"{it}:PLAINTEXT" for it in names),
            }

        infra = stack.enter_context(running_infra(folder, {}, _BROKERS, extra=second_listener))
        url = infra.settings["DATABASE_URL"]
        postgres = stack.enter_context(Proxy(urlsplit(url).port or 0))
        detour = {
            "KAFKA_BOOTSTRAP_SERVERS": ",".join(f"{LOOPBACK}:{it.port}" for it in kafka),
            "DATABASE_URL": url.replace(f":{postgres.target}/", f":{postgres.port}/"),
        }
        proxies = {"kafka": kafka, "postgres": [postgres]}
        yield replace(_servers_of(infra), detour=detour, proxies=proxies)


@contextmanager
def with_a_standby(folder: Path) -> Iterator[Servers]:
    with running_pair(folder) as pair:
        given = {"DATABASE_URL": pair.url}
        with running_infra(folder, given, _BROKERS) as infra:
            databases = [pair.primary.server, pair.standby.server]
            yield Servers(
                infra.settings | given | _REPLICATED, infra.children, databases, pair=pair
            )


def _servers_of(infra: Infra) -> Servers:
    *brokers, postgres = infra.children
    return Servers(infra.settings | _REPLICATED, brokers, [postgres])
