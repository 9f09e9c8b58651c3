"""The buyer and the shop, and the verdict on their cart."""

from collections import Counter
from collections.abc import Sequence

from ops.simulate.flow import Scene, Script, Truth
from ops.simulate.flows.carts.desk import BackOffice
from ops.simulate.flows.carts.paying import Payer
from ops.simulate.models.bydesign import ByDesign
from ops.simulate.models.fluid import Cart, Fluid
from ops.simulate.models.moola import CASH, Moola
from ops.simulate.purchase import Purchase
from ops.simulate.verdict import Verdict
from ops.simulate.wire import major
from paystream.effects.model import Effect
from paystream.operating.desk import Desk
from paystream.operating.lists import DecisionRow

_THROUGH_OUR_CHECKOUT = 0.2


class CartScript(Script):
    def __init__(self, purchase: Purchase, scene: Scene) -> None:
        super().__init__(purchase, scene)
        dice = purchase.random
        self._moola, self._bydesign = scene.model(Moola), scene.model(ByDesign)
        self._cart = Cart(purchase, dice.randrange(1000, 50_000), self._on_our_order)
        scene.model(Fluid).carts[purchase] = self._cart
        self._uses_our_checkout = dice.random() < _THROUGH_OUR_CHECKOUT
        self._pays_in_parts = dice.random() < 0.25
        self._is_known = dice.random() < 0.75
        self._abandons = dice.random() < 0.08
        self._payer = Payer(purchase, self._moola)
        self._office = BackOffice(self._cart, scene)
        self._paid_pages: set[str] = set()

    async def run(self) -> None:
        await (self._check_out() if self._uses_our_checkout else self._buy_at_the_shop())

    async def entities(self) -> Sequence[str]:
        """It is a payment once we have been told of a line."""
        lines = self._moola.lines[self.purchase]
        is_told = any(change.told_at for line in lines for change in line.changes[1:])
        return [f"cart:{self.purchase.name}"] if is_told else []

    async def judge(self, verdict: Verdict) -> None:
        purchase, cart = self.purchase, self._cart
        for books, booked in self._office.books().items():
            verdict.same_money(books, self._moola.held(purchase), booked)
        saves = Counter(payment.line_id for payment in self._bydesign.payments_of(purchase))
        verdict.require(2, max(saves.values(), default=0) <= 1, "a line was saved twice")
        verdict.require(2, len(cart.payments) <= 1, "Fluid was given two payments")
        verdict.require(2, len(cart.orders) <= 1, "Fluid made two orders")
        verdict.require(2, self._office.shipments <= 1, "it was shipped twice")
        is_owed = self._office.owes_the_buyer
        verdict.require(3, verdict.decisions or not is_owed, "paid for and not shipped, unlisted")
        is_told = verdict.decisions or verdict.decided
        is_overpaid = self._moola.held(purchase) > cart.total
        verdict.require(2, is_told or not is_overpaid, "it was paid twice, and nobody was told")

    def truth_of(self, effect: Effect) -> Truth | None:
        return self._office.truth_of(effect)

    def may_cancel(self, effect: Effect) -> bool:
        return True

    async def decide(self, decision: DecisionRow, desk: Desk) -> None:
        await self._office.decide(decision, desk)

    async def _buy_at_the_shop(self) -> None:
        """The shop runs its own checkout, so we only hear webhooks."""
        purchase, cart = self.purchase, self._cart
        # Without a total, nothing could show that a part of the price is missing.
        has_total = self._pays_in_parts or not purchase.fault("fluid: names no total", 0.15)
        self._payer.is_held_to_a_total = has_total
        is_moola_lossy = has_total and purchase.fault("moola: loses webhooks", 0.2)
        if is_moola_lossy:
            self._moola.loses_payments_of.add(purchase)
        if await self._payer.pay(cart.total, in_parts=self._pays_in_parts):
            await purchase.sleep(purchase.pick("ordering", (0, 1, 5)))
            self._sync(cart.new_order(), has_total=has_total, may_drop=not is_moola_lossy)

    async def _check_out(self) -> None:
        purchase, cart = self.purchase, self._cart
        if self._is_known:
            cart.is_customer, cart.buyer_id = True, str(400_000 + purchase.number)
            self._moola.wallets[f"C{cart.buyer_id}"] = purchase.new_id("wallet-")
        if purchase.quirk("buyer: opens two tabs", 0.15):
            purchase.spawn(self._open_the_page())
        page = await self._open_the_page()
        if purchase.fault("buyer: pays in a later tab as well", 0.08):
            purchase.later(purchase.pick("later tab", (1, 30, 700, 9000)), self._come_back)
        if page is None or self._abandons:
            return
        await purchase.sleep(purchase.pick("typing", (1, 15)))
        has_grown = purchase.fault("buyer: adds to the cart", 0.08)
        cart.total += 1500 * has_grown
        await self._pay(page)
        if has_grown and purchase.fault("buyer: returns for the rest", 0.7):
            await purchase.sleep(purchase.pick("returning", (0, 30, 3000)))
            await self._come_back()

    async def _come_back(self) -> None:
        if page := await self._open_the_page():
            await self._pay(page)

    async def _open_the_page(self) -> str | None:
        purchase, cart, moola = self.purchase, self._cart, self._moola
        for _ in range(3):
            paid_before, total = moola.least_believable(purchase), cart.total
            answer = await purchase.api("POST", "/get_redirect_url", *cart.callback())
            page = answer.json()["redirect_url"] if answer.is_success else None
            if page in moola.pages:
                paid = min(paid_before, moola.least_believable(purchase))
                purchase.note(f"buyer: is shown {page}, for {major(moola.pages[page])}")
                if page not in self._paid_pages and moola.pages[page] + paid > total:
                    purchase.fail(2, f"a page asks again for money of which we knew: {major(paid)}")
            if page:
                return str(page) if page in moola.pages else None
            await purchase.sleep(10)
        return None

    async def _pay(self, page: str) -> None:
        if page not in self._paid_pages:
            self._paid_pages.add(page)
            await self._payer.pay(self._moola.pages[page], in_parts=self._pays_in_parts)

    def _on_our_order(self, order_id: str) -> None:
        # Cash is paid against an order, which then waits unshipped.
        cash = sum(line.amount for line in self._moola.lines[self.purchase] if line.kind == CASH)
        self._check_the_money("we had Fluid make the order", self._cart.total_last_read - cash)
        self.purchase.later(2, lambda: self._sync(order_id, has_total=True, may_drop=True))

    def _sync(self, order_id: str, *, has_total: bool, may_drop: bool) -> None:
        purchase, cart, total = self.purchase, self._cart, self._cart.total

        def announce() -> None:
            number = self._bydesign.new_order(
                purchase, lambda: self._check_the_money("shipped", total)
            )
            cart.announce(order_id, number, has_total=has_total, may_drop=may_drop)

        announce()
        if purchase.fault("fluid: makes a second ByDesign order", 0.03):
            purchase.later(purchase.pick("second order", (0, 30, 9000)), announce)

    def _check_the_money(self, what: str, total: int) -> None:
        if (most := self._moola.most_believable(self.purchase)) < total:
            self.purchase.fail(2, f"{what} with {major(most)} of {major(total)} paid")
