"""How a flow declares itself. `docs/adding-a-flow.md` walks through it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from paystream.settings import Settings
from paystream.webhooks.source import Source


@dataclass(frozen=True, kw_only=True)
class Flow:
    """All that the rest of Paystream knows of a flow.

    Its parts are named as `module:name` and imported by the role that needs them, so the ingress
    loads no database driver and the sinks no web framework.
    """

    name: str
    settings: tuple[str, ...] = ()
    """The prefixes of the settings that it reads."""
    turned_on_by: tuple[str, ...] = ()
    """It is on if a setting with one of these prefixes is set. With none, it is always on.

    While it is off it has no webhooks and no sinks. What it stored can still be found and decided.
    """
    depends_on: tuple[str, ...] = ()
    """The flows that it may import. It may also replace their planners, views and the like."""
    webhooks: Callable[[Settings], Sequence[Source]] | None = None
    webhooks_are_hints: bool = False
    """Each webhook only plans a question to the provider, and timelines show it by that effect."""
    tables: str | None = None
    """SQL that `paystream migrate` runs every time, for a flow that has no migration of ours."""

    planners: str | None = None
    """A function of the settings. It gives a `Planner` for each `flow` that its effects carry."""
    views: str | None = None
    """A sequence of `View` classes: how its payments are found and shown."""
    dispositions: str | None = None
    """A sequence of `Disposer`: where each of its payments stands."""
    calls: str | None = None
    """A `Describe` for each `flow` that its effects carry: a call's own order and amount."""
    erasers: str | None = None
    """A sequence of `Eraser`, for `paystream erase`. A kind of thing without one is refused."""
    receiver_labels: str | None = None
    """A function of the settings. It gives what timelines call a receiver, if not by its name."""
    reconciler: str | None = None
    """A subclass of `paystream.reconcile.Flow`."""
    status: str | None = None
    """A sequence of `Section`, for `paystream status`."""
    holds: str | None = None
    """A `Holds`: payments that wait for a person without a review."""
    clients: str | None = None
    """A sequence of `Client`. Those of a built-in flow become attributes of `Services`."""
    payment_gateways: str | None = None
    """A function of the `Resources`. It gives gateways to the payment module."""
    sinks: str | None = None
    """A function of the `Services`. It gives a `Part` for each consumer and receiver."""
    routers: str | None = None
    """A function of the `Services`. It gives FastAPI routers, and is asked even while it is off."""

    def is_on(self, settings: Settings) -> bool:
        return not self.turned_on_by or any(map(settings.has_any, self.turned_on_by))
