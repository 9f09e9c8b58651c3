"""The checkout's calls: a new payer in three systems, the Moola order, and the Fluid order."""

import re
import secrets
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from paystream.carts.wiring import BYDESIGN
from paystream.checkout import plan
from paystream.checkout.clients import data_in, fields_in, is_on, moola_says_no
from paystream.checkout.start import REFUSED
from paystream.checkout.wiring import CHECKOUT_CLIENTS
from paystream.effects.answers import Answers, rows
from paystream.effects.interfaces import Receiver
from paystream.effects.model import Done, Effect, NotYet, Outcome, Refused, Unavailable, Unknown
from paystream.effects.replies import delivery_outcome, excerpt
from paystream.errors import NoReplyError
from paystream.reply import Reply
from paystream.services import Services
from paystream.webhooks.body import read_json
from sinks.wiring import Part, retry_policy

_SLOTS = 32
_REFUSALS = rows("refused", (400, 404, 405, 409, 410, 422), None)
_NO = "with status 0"
_ANSWERS = {
    "Moola": Answers("Moola", "MOOLA_*_API_URL", _REFUSALS | rows("refused", (200, 201), _NO)),
    "Fluid": Answers("Fluid", "FLUID_API_URL", _REFUSALS),
    "ByDesign": Answers("ByDesign", "BY_DESIGN_API_URL", _REFUSALS),
}

_Step = Callable[[Effect, Any], Awaitable[Outcome]]


@dataclass(frozen=True)
class _Handler:
    send: _Step
    look_up: _Step | None = None
    """Without one, an unknown goes to a person: none of these calls takes an idempotency key."""

    async def perform(self, effect: Effect) -> Outcome:
        return await self.send(effect, read_json(effect.request.encode()))

    async def settle(self, effect: Effect) -> Outcome:
        if self.look_up is None:
            return Unknown(effect.reason or "it got no clear answer", needs_person=True)
        return await self.look_up(effect, read_json(effect.request.encode()))


class Calls:
    def __init__(self, services: Services) -> None:
        self._clients = services.get(CHECKOUT_CLIENTS)
        self._bydesign = services.get(BYDESIGN)

    async def bydesign_customer(self, _effect: Effect, customer: Any) -> Outcome:
        # ByDesign wants a password. Nobody is told it, and it is kept nowhere.
        reply = await self._bydesign.create_customer(
            customer | {"Password": "Aa1!" + secrets.token_urlsafe(12)}
        )
        if reply.is_success and (made := fields_in(reply).id("customer_id")):
            return Done(made)
        return _not_made("ByDesign", reply, customer)

    async def fluid_customer(self, _effect: Effect, customer: Any) -> Outcome:
        reply = await self._clients.create_customer(customer)
        if reply.is_success:
            return Done(customer["external_id"])
        return _not_made("Fluid", reply, customer)

    async def find_fluid_customer(self, _effect: Effect, customer: Any) -> Outcome:
        if await self._clients.find_customer(customer["email"]):
            return Done(customer["external_id"])
        return Unknown("the call got no clear answer, and Fluid does not list the customer")

    async def moola_customer(self, _effect: Effect, customer: Any) -> Outcome:
        reply = await self._clients.onboard(customer)
        if not moola_says_no(reply) and reply.is_success and (wallet := data_in(reply).id("uuid")):
            return Done(wallet)
        return _not_made("Moola", reply, customer)

    async def find_moola_customer(self, _effect: Effect, customer: Any) -> Outcome:
        if wallet := await self._clients.find_wallet(customer["email"], customer["external_id"]):
            return Done(wallet)
        return Unknown("the call got no clear answer, and Moola does not know the payer")

    async def moola_order(self, _effect: Effect, order: Any) -> Outcome:
        reply = await self._clients.create_order(order)
        page = data_in(reply).value("redirect_url")
        if reply.is_success and not moola_says_no(reply) and isinstance(page, str):
            return Done(excerpt(page, 4000))
        return _not_made("Moola", reply, order["shippingInformation"])

    async def forget_moola_order(self, effect: Effect, _order: Any) -> Outcome:
        """Nobody has its page's address, so nobody can pay it."""
        if effect.sends < 2:
            return NotYet("its answer was lost; another order is harmless", wait=0)
        return Done(f"{REFUSED}Moola did not open the order. Please try again.")

    async def fluid_payment(self, effect: Effect, request: Any) -> Outcome:
        if objection := await self._objection(effect, request):
            return objection
        reply = await self._clients.create_payment(request["account"], request["body"])
        if reply.is_success and (made := data_in(reply, "payment").id("uuid")):
            return Done(made)
        return _not_done(reply)

    async def fluid_checkout(self, effect: Effect, request: Any) -> Outcome:
        if objection := await self._objection(effect, request):
            return objection
        token = plan.token_in(effect.entity) or ""
        reply = await self._clients.check_out(token, request["payment_uuid"])
        if reply.is_success and isinstance(order := fields_in(reply).value("order"), dict):
            order_id = excerpt(str(order.get("id") or order.get("order_id")), 40)
            return Done(order_id, plan.CheckedOut(reply.body))
        return _not_done(reply)

    async def _objection(self, effect: Effect, request: Any) -> Outcome | None:
        """The cart's token lets the buyer add to it after Moola's page was opened."""
        try:
            reply = await self._clients.read_cart(plan.token_in(effect.entity) or "")
        except NoReplyError as error:  # only a read was lost, so nothing is unknown
            return Unavailable(f"cannot read Fluid's cart: {error}")
        if reply.status == 404 and (not reply.body or isinstance(reply.json(), dict)):
            return None  # no goods can be added to it, and the call itself will say why
        if reply.status == 404:
            return Unavailable("cannot read Fluid's cart: the 404 is not Fluid's own")
        if not reply.is_success:
            return delivery_outcome("Fluid", reply)
        cart = data_in(reply, "cart")
        reason = plan.why_not_covered(cart, Decimal(request["paid"]), request["currency"])
        return Refused(reason) if reason else None


def _not_made(receiver: str, reply: Reply, sent: Any) -> Outcome:
    """A refusal is not retried: the buyer is waiting, and can mend what was wrong."""
    answer = _ANSWERS[receiver].read(reply, _NO if moola_says_no(reply) else None)
    if answer.meaning == "refused":
        said = data_in(reply, "error").value("message") or fields_in(reply).value("message")
        message = said if isinstance(said, str) else f"{receiver} answered {reply.status}"
        for private in sorted(_texts(sent), key=len, reverse=True):  # results are shown and kept
            message = re.sub(rf"\b{re.escape(private)}\b", "…", message, flags=re.IGNORECASE)
        return Done(REFUSED + excerpt(message))
    return answer.of_a_call()


def _not_done(reply: Reply) -> Outcome:
    said = _ANSWERS["Fluid"].read(reply, None)
    if said.meaning == "refused":
        return Refused(f"Fluid refused it (HTTP {reply.status})")
    return said.of_a_call()


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, dict):
        for item in value.values():
            yield from _texts(item)
    elif isinstance(value, str) and len(value) > 2:
        yield value


def parts(services: Services) -> list[Part]:
    if not is_on(services.settings):
        return []
    calls = Calls(services)
    handlers = {
        plan.BYDESIGN: {plan.CUSTOMER: _Handler(calls.bydesign_customer)},
        plan.MOOLA: {
            plan.CUSTOMER: _Handler(calls.moola_customer, calls.find_moola_customer),
            plan.ORDER: _Handler(calls.moola_order, calls.forget_moola_order),
        },
        plan.FLUID: {
            plan.CUSTOMER: _Handler(calls.fluid_customer, calls.find_fluid_customer),
            plan.PAYMENT: _Handler(calls.fluid_payment),
            plan.COMPLETE: _Handler(calls.fluid_checkout),
        },
    }
    policy = retry_policy(services.settings)
    return [
        Part(
            name, receiver=Receiver(name, by_kind, _SLOTS, policy), heeds_vetoes=name == plan.FLUID
        )
        for name, by_kind in handlers.items()
    ]
