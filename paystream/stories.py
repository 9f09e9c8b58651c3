"""Finds the story behind a reference, whichever flow it belongs to."""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any

from paystream.billing.story import user_story
from paystream.checkout.story import whole_cart_story
from paystream.errors import NotFoundError, OperatorError
from paystream.orders.story import order_story
from paystream.services import Services
from paystream.vending.story import machine_story, sale_story
from paystream.wallet.story import payment_story, wallet_story


async def find_story(services: Services, reference: str) -> dict[str, Any]:
    """A prefix such as `user:` says which kind is meant, where two have the same id."""
    settings = services.settings
    reference = reference.strip().removeprefix(settings.moola_invoice_prefix)
    found = {}
    async with services.database.session() as session:
        tellers: dict[str, Callable[[str], Awaitable[dict[str, Any]]]] = {
            "cart": lambda token: whole_cart_story(session, settings, token),
            "user": lambda user: user_story(session, user),
            "order": lambda order: order_story(session, order),
            "wallet": lambda wallet: wallet_story(session, wallet),
            "payment": lambda payment: payment_story(session, payment),
            "sale": lambda sale: sale_story(session, sale),
            "machine": lambda machine: machine_story(session, machine),
        }
        prefix, _, rest = reference.partition(":")
        if prefix in tellers and rest:
            reference, tellers = rest, {prefix: tellers[prefix]}
        for kind, tell in tellers.items() if reference.isprintable() else ():
            with suppress(NotFoundError):
                found[kind] = await tell(reference)
    if len(found) > 1:
        raise OperatorError(f"say which: {' or '.join(f'{kind}:{reference}' for kind in found)}")
    if not found:
        raise NotFoundError(f"there is no {' or '.join(tellers)} {reference!r}")
    return found.popitem()[1]
