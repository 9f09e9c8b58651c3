"""What the gateways' webhook routes share."""

from collections.abc import Callable
from typing import Any

from paystream.errors import UnusableError
from paystream.ids import stable_id
from paystream.shop.gateway import ROUTES
from paystream.webhooks.source import Delivery, Source
from schemas.events import GatewayNotice
from schemas.topics import SHOP_NOTICES, Publication


def route(
    provider: str, name: str, parse: Callable[[Delivery], Publication], **details: Any
) -> Source:
    """`name` is `webhook` or `callback`. The details are those of a Source."""
    path = f"{ROUTES}/{provider}/{name}"
    defaults: dict[str, Any] = {"paths": (path,), "sign": None, "accepted_status": 200}
    return Source(provider=provider, parse=parse, **defaults | details)


def notice(provider: str, delivery: Delivery, event_key: object, **fields: Any) -> Publication:
    event = GatewayNotice(
        event_id=stable_id(provider, event_key),
        received_at=delivery.received_at,
        raw_body=delivery.kept_body,
        provider=provider,
        route=delivery.path.rpartition("/")[2],
        **fields,
    )
    if event.reference is None:
        raise UnusableError("the notification names no payment")
    return Publication(SHOP_NOTICES, f"{provider}:{event.reference}", event)
