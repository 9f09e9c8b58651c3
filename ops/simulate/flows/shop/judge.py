"""A shop order's operator, and its verdict."""

from collections.abc import Sequence

from ops.simulate.flow import Truth
from ops.simulate.flows.gateway_script import judge_wallets, require_one_collection, wallets_of
from ops.simulate.flows.shop.buyer import Buyer
from ops.simulate.models.movements import Movement, is_settled, kept
from ops.simulate.models.paypal.api import PayPal
from ops.simulate.verdict import Verdict, net_of
from paystream.db.database import Session
from paystream.effects.model import Effect
from paystream.operating.desk import Desk
from paystream.operating.lists import DecisionRow
from paystream.orders.states import Payment

_PAYMENTS = "SELECT * FROM order_payments WHERE order_id = ANY(%(ids)s) ORDER BY created_at, id"
_REFUNDS = """SELECT r.*, p.order_id
              FROM order_payments p JOIN order_refunds r ON r.payment_id = p.id
              WHERE p.order_id = ANY(%(ids)s) ORDER BY r.id"""
_ORDERS = """SELECT id, paid_by, EXISTS (SELECT FROM order_finance WHERE order_id = o.id) AS is_sold
             FROM orders o WHERE id = ANY(%(ids)s)"""


class ShopOrder(Buyer):
    async def entities(self) -> Sequence[str]:
        payments = await self.rows(_PAYMENTS, ids=self.order_ids)
        return sorted({f"order:{payment['order_id']}" for payment in payments})

    async def books_agree(self, session: Session) -> bool:
        return await self._booked(session) == kept(self.movements())

    async def judge(self, verdict: Verdict) -> None:
        session, movements = verdict.session, self.movements()
        booked = await self._booked(session)
        verdict.same_money("kept for the cart", kept(movements), booked)
        announced = net_of(verdict.events)
        verdict.require(1, announced == booked, f"{announced} is announced, and {booked} booked")
        require_one_collection(verdict, self.collections())
        for order in await session.rows(_ORDERS, ids=self.order_ids):
            paid = (it for it in self.collections() if it.order_id == order["id"] and it.was_made)
            is_covered = any(it.amount_minor >= self.total_minor for it in paid)
            verdict.require(2, is_covered or not order["paid_by"], "sold without the money")
            is_followed_up = bool(order["paid_by"]) == order["is_sold"] or verdict.decisions
            verdict.require(3, is_followed_up, "it is paid, and its listeners have not run")
        calls = [it.effect_key for it in movements if it.kind == "refund" and it.state == "made"]
        calls = [key for key in calls if key]
        verdict.require(2, len(calls) == len(set(calls)), "one refund was made twice")
        if self.tops_up:
            judge_wallets(verdict, await wallets_of(session, self.purchase.name), movements)

    def truth_of(self, effect: Effect) -> Truth | None:
        if effect.kind == "refund" and effect.receiver != "shop-cod":
            return super().truth_of(effect)
        if (effect.receiver, effect.kind) != ("shop-mpesa", "open"):
            return None
        prompt = next((it for it in self.collections() if it.effect_key == effect.key), None)
        return Truth(True, prompt.id) if prompt else Truth(False)

    def may_cancel(self, effect: Effect) -> bool:
        """Not the question that a notice led to: that would be to throw the notice away."""
        return effect.kind in ("open", "refund", "sweep")

    async def decide(self, decision: DecisionRow, desk: Desk) -> None:
        async with self.scene.services.database.session() as session:
            payments = await session.structs(Payment, _PAYMENTS, ids=self.order_ids)
        named = f"{decision['id']} {decision['reason']}"
        payment = next((it for it in payments if it.id in named), None)
        if payment and decision["kind"] == "held":
            await self._settle(payment, desk)
        elif payment and "paid" in decision["choices"]:
            if choice := self._how_it_ended(payment):
                await desk.decide(decision["id"], choice)
        else:
            paid = payment and self._collection_of(payment)
            if payment and paid and paid.left_minor and "second charge" in named:
                await self.refund(paid, None, payment.id)
            await self._end_silent_refunds()
            await super().decide(decision, desk)

    async def _booked(self, session: Session) -> int:
        payments = await session.structs(Payment, _PAYMENTS, ids=self.order_ids)
        completed = (payment for payment in payments if payment.status == "completed")
        return sum(payment.amount_minor - payment.refunded_minor for payment in completed)

    def _collection_of(self, payment: Payment) -> Movement | None:
        if order := self.scene.model(PayPal).orders.get(payment.attempt_ref or ""):
            return next((it for it in order.payments if it in self.collections()), None)
        for collection in self.collections():
            if collection.id in (payment.provider_ref, payment.attempt_ref):
                return collection
        return next((it for it in self.collections() if it.effect_key.endswith(payment.id)), None)

    def _how_it_ended(self, payment: Payment) -> str | None:
        collection = self._collection_of(payment)
        if collection is None or collection.state == "failed":
            return "failed"
        return "paid" if collection.kept_minor == payment.amount_minor else None

    async def _settle(self, payment: Payment, desk: Desk) -> None:
        """A short payment is given back, and never accepted."""
        collection = self._collection_of(payment)
        if collection is None or not is_settled([collection, *collection.children]):
            return
        self.purchase.note(f"operator settles {payment.id}: {collection.kept_minor} is kept")
        booked = payment.amount_minor - payment.refunded_minor
        if collection.kept_minor == 0:
            await desk.settle_held(payment.id, "refunded")
        elif collection.amount_minor < self.total_minor:
            await self.refund(collection, None, payment.id)
        elif collection.kept_minor == booked:
            await desk.settle_held(payment.id, "completed")
        elif collection.kept_minor == booked + sum(payment.reversals.values()):
            await desk.settle_held(payment.id, "completed", reversal_returned=True)

    async def _end_silent_refunds(self) -> None:
        for refund in await self.rows(_REFUNDS, ids=self.order_ids):
            own = [it for it in self.movements() if it.effect_key.endswith(refund["id"])]
            if refund["status"] == "accepted" and is_settled(own):
                status = "done" if any(it.state == "made" for it in own) else "failed"
                ended = {"status": status, "operator": "simulator", "reason": "the ledger says so"}
                path = f"/v1/orders/{refund['order_id']}/refunds/{refund['id']}/end"
                await self.post(path, ended, f"end {refund['id']}")
