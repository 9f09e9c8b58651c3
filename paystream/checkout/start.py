"""From Fluid's callback to Moola's payment page.

Searches are made at once. Each call that creates something is an effect, which we wait for, so a
callback that is repeated or cut off takes up where the last one stopped.
"""

from dataclasses import dataclass
from decimal import Decimal

from msgspec.structs import replace

from paystream.carts import plan as carts
from paystream.checkout import requests
from paystream.checkout.callback import Callback
from paystream.checkout.clients import CheckoutClients
from paystream.checkout.plan import (
    BYDESIGN,
    CUSTOMER,
    FLUID,
    MOOLA,
    ORDER,
    Checkout,
    ask_about_unsettled,
    entity_of,
    intent,
    is_order_under_way,
)
from paystream.checkout.store import CheckoutPlanner, look_at, save_checkout
from paystream.db.database import Database, Session
from paystream.effects.model import Effect
from paystream.effects.store import load_book
from paystream.effects.transitions import afresh
from paystream.erasure import is_erased
from paystream.errors import RefusedError, UnavailableError
from paystream.ids import stable_id
from paystream.money import to_major
from paystream.settings import Settings
from paystream.waiting import poll

REFUSED = "refused: "
"""Begins the result of a call that created nothing. The buyer can mend the cart and try again."""

_STILL_PENDING = "A payment for this cart is still pending. Your order follows once it clears."
_SAME_PAGE_SECONDS = 600
_WAIT_SECONDS = 18


@dataclass(frozen=True)
class CheckoutStarter:
    settings: Settings
    database: Database
    clients: CheckoutClients

    async def redirect_url(self, cart: Callback) -> str:
        """Raises RefusedError with words for the buyer."""
        token, text = cart.cart_token, self.settings.text
        back = requests.return_url(text("PAYSTREAM_PUBLIC_URL"), token, cart.payment_account_id)
        taken = await self.database.atomically(lambda session: _keep_unless_paid(session, cart))
        if taken is None:
            return f"{back}?status=SUCCESS"
        if taken >= to_major(cart.total_minor, cart.currency):
            raise RefusedError(_STILL_PENDING)
        payer = await self._payer(cart)
        urls = back, requests.cancel_url(text("FLUID_CHECKOUT_URL"), token)
        order = requests.moola_order(cart, self.settings.moola_invoice_prefix, payer, urls)
        order = requests.for_the_rest(order, taken) if taken else order
        fact = f"{token}:{stable_id(order)[:12]}"
        return await self._made(intent(MOOLA, ORDER, fact, entity_of(token), order))

    async def _payer(self, cart: Callback) -> tuple[str, str]:
        """The wallet that pays, and its Moola id."""
        external_id = cart.external_id
        wallet = await self.clients.find_wallet(cart.email, _moola_id(cart, external_id))
        if external_id is None:
            external_id = await self._external_id(cart, may_create=wallet is None)
        if cart.other_payer:
            if await self.clients.find_wallet(cart.email, cart.other_payer[1]) is None:
                raise RefusedError("Payer account not found")
            return cart.other_payer
        moola_id = _moola_id(cart, external_id)
        if wallet is None and external_id != cart.external_id:
            wallet = await self.clients.find_wallet(cart.email, moola_id)
        if wallet is None:
            customer = requests.moola_customer(cart, moola_id, self._product(cart.currency))
            wallet = await self._made(intent(MOOLA, CUSTOMER, moola_id, _payer_of(cart), customer))
        return wallet, moola_id

    async def _external_id(self, cart: Callback, *, may_create: bool) -> str | None:
        known = await self.clients.find_customer(cart.email)
        if (external_id := known and known.id("external_id")) or not may_create:
            return external_id or None
        entity = _payer_of(cart)
        fact = entity.partition(":")[2]
        customer = requests.bydesign_customer(cart, self.settings.checkout_default_sponsor)
        external_id = await self._made(intent(BYDESIGN, CUSTOMER, fact, entity, customer))
        if known is None:
            customer = requests.fluid_customer(cart, external_id)
            await self._made(intent(FLUID, CUSTOMER, fact, entity, customer))
        return external_id

    def _product(self, currency: str) -> str | None:
        pairs = (it.partition("=") for it in self.settings.moola_users_products.split(","))
        return {code.strip().upper(): uuid.strip() for code, _, uuid in pairs}.get(currency)

    async def _made(self, wanted: Effect) -> str:
        """Have the call made, unless it has been, and return what it made."""
        entity = (await self.database.atomically(lambda session: _want(session, wanted))).entity

        async def read() -> Effect | None:
            async with self.database.session() as session:
                book = await load_book(session, [entity], lock=False)
            return book.effects_of(entity).get(wanted.key)

        effect = await poll(read, lambda it: it is None or it.due_in is None, _WAIT_SECONDS)
        if effect is None or not effect.result:
            raise UnavailableError(f"{wanted.key} has no result")
        if effect.result.startswith(REFUSED):
            raise RefusedError(effect.result.removeprefix(REFUSED))
        return effect.result


async def _keep_unless_paid(session: Session, cart: Callback) -> Decimal | None:
    """What Moola has taken for it so far, or None if it is to get no further Moola order."""
    async with CheckoutPlanner().open(session, [entity_of(cart.cart_token)]) as book:
        before, progress = await look_at(session, cart.cart_token) or (None, None)
        if progress and progress.stage == "complete":
            return None
        if await is_erased(session, carts.entity_of(cart.cart_token)):
            raise RefusedError("This cart is closed. Please start a new one.")
        # Also while it is completing: Fluid checks out the cart as it is then.
        checkout = Checkout(
            cart_token=cart.cart_token,
            payment_account_id=cart.payment_account_id,
            total_minor=cart.total_minor,
            currency=cart.currency,
            changed_currency=before is not None
            and (before.changed_currency or before.currency != cart.currency),
            payer=_payer_of(cart),
        )
        await save_checkout(session, checkout)
        after = await look_at(session, cart.cart_token)
        assert after is not None
        is_paid = after[1].stage != "unpaid" or is_order_under_way(cart.cart_token, book)
        if not is_paid and after[1].spoken_for >= to_major(cart.total_minor, cart.currency):
            ask_about_unsettled(cart.cart_token, after[1], book)
        return None if is_paid else after[1].spoken_for


async def _want(session: Session, wanted: Effect) -> Effect:
    # A payer's call stays where it was first filed, though the email address may have changed.
    filed = await session.value("SELECT entity FROM effects WHERE key = %(k)s", k=wanted.key)
    wanted = replace(wanted, entity=filed or wanted.entity)
    async with CheckoutPlanner().open(session, [wanted.entity]) as book:
        known = book.effects_of(wanted.entity).get(wanted.key)
        if known is None or known.state != "done":
            book.want(wanted)
        elif (known.result or "").startswith(REFUSED) or await _is_stale_page(session, known):
            book.put(replace(afresh(known), request=wanted.request, result=None))
    return wanted


async def _is_stale_page(session: Session, effect: Effect) -> bool:
    sql = (
        "SELECT updated_at < now() - make_interval(secs => %(age)s) FROM effects WHERE key = %(k)s"
    )
    return effect.kind == ORDER and await session.value(sql, age=_SAME_PAGE_SECONDS, k=effect.key)


def _payer_of(cart: Callback) -> str:
    return f"payer:{stable_id(cart.email.lower())[:20]}"


def _moola_id(cart: Callback, external_id: str | None) -> str:
    if not external_id or external_id[0] in "CR":
        return external_id or ""
    return cart.prefix + external_id
