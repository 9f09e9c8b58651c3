"""The parts that flows declare, imported and gathered from all of them."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from pkgutil import resolve_name
from typing import Any, TypeVar

from paystream.catalogue import flows_of
from paystream.declaration import Flow
from paystream.disposers import Disposer
from paystream.effects.calls import Describe
from paystream.effects.interfaces import Planner
from paystream.effects.store import PlainPlanner
from paystream.erasure import Eraser
from paystream.errors import SetupError
from paystream.moved import moved
from paystream.payments import model as payments
from paystream.payments.gateway import Gateway
from paystream.payments.planner import PaymentsPlanner
from paystream.reconcile.flow import Flow as Reconciler
from paystream.resources import Client, Resources
from paystream.settings import Settings
from paystream.views import Holds, Section, View

T = TypeVar("T")

REPLAY = "replay"
"""The `flow` of the effects that run a replay."""
DISPOSITIONS = "dispositions"
"""The `flow` of the reviews that no flow asks for itself."""


def declared(flows: Iterable[Flow], part: str) -> Iterator[tuple[Flow, Any]]:
    """Each flow that has this part, with the thing that its declaration names."""
    for flow in flows:
        if reference := getattr(flow, part):
            try:
                yield flow, resolve_name(reference)
            except (ImportError, AttributeError, ValueError) as error:
                raise SetupError(f"flow {flow.name}: cannot import {reference}: {error}") from None


def planners(settings: Settings) -> dict[str, Planner]:
    ours: dict[str, Planner] = {payments.FLOW: PaymentsPlanner()}
    ours |= dict.fromkeys((REPLAY, DISPOSITIONS), PlainPlanner())
    return _by_name(flows_of(settings), "planners", lambda make: make(settings), ours)


def views(flows: Iterable[Flow]) -> dict[str, type[View[Any]]]:
    return _by_name(flows, "views", lambda kinds: {view.kind: view for view in kinds})


def disposers(flows: Iterable[Flow]) -> dict[str, Disposer]:
    return _by_name(flows, "dispositions", lambda found: {it.prefix: it for it in found})


def describers(flows: Iterable[Flow]) -> dict[str, Describe]:
    return _by_name(flows, "calls", dict)


def erasers(flows: Iterable[Flow]) -> dict[str, Eraser]:
    return _by_name(flows, "erasers", lambda found: {it.kind: it for it in found})


def reconcilers(flows: Iterable[Flow]) -> dict[str, type[Reconciler]]:
    return _by_name(flows, "reconciler", lambda kind: {kind.name: kind})


def sections(flows: Iterable[Flow]) -> dict[str, Section]:
    return _by_name(flows, "status", lambda found: {section.key: section for section in found})


def holds(flows: Iterable[Flow]) -> list[Holds]:
    return [found for _, found in declared(flows, "holds")]


def clients(flows: Iterable[Flow]) -> list[Client[Any]]:
    return [client for _, found in declared(flows, "clients") for client in found]


def payment_gateways(resources: Resources) -> list[Gateway]:
    makers = declared(flows_of(resources.settings), "payment_gateways")
    return [gateway for _, make in makers for gateway in make(resources)]


def _by_name(
    flows: Iterable[Flow],
    part: str,
    named: Callable[[Any], Mapping[str, T]],
    ours: Mapping[str, T] = {},
) -> dict[str, T]:
    """A name taken by accident would hand one flow's payments to another, so it is refused."""
    gathered, owners = dict(ours), dict.fromkeys(ours, "Paystream")
    for flow, found in declared(flows, part):
        for name, thing in named(found).items():
            if name in owners and owners[name] not in flow.depends_on:
                raise SetupError(f"flow {flow.name}: {part}: {name!r} belongs to {owners[name]}")
            gathered[name], owners[name] = thing, flow.name
    return gathered


__getattr__ = moved(__name__, "paystream.checkout.wiring", "cart_planner")
