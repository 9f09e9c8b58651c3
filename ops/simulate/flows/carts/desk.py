"""What a person finds in the back offices of Moola, Fluid and ByDesign, and so decides."""

from ops.simulate.flow import Scene, Truth
from ops.simulate.models.bydesign import ByDesign
from ops.simulate.models.fluid import Cart
from ops.simulate.models.moola import Line, Moola
from ops.simulate.verdict import net_of
from ops.simulate.wire import major
from paystream.effects.model import Effect
from paystream.operating.desk import Desk
from paystream.operating.lists import DecisionRow


class BackOffice:
    def __init__(self, cart: Cart, scene: Scene) -> None:
        self._cart, self._purchase, self._scene = cart, cart.purchase, scene
        self._moola, self._bydesign = scene.model(Moola), scene.model(ByDesign)
        self._has_taken_over = False
        """The person has made a choice that, as they were told, leaves the order to them."""

    @property
    def shipments(self) -> int:
        return sum(order.is_posted for order in self._bydesign.orders[self._purchase].values())

    @property
    def owes_the_buyer(self) -> bool:
        return bool(self._moola.held(self._purchase)) and not (
            self.shipments or self._has_taken_over
        )

    def books(self) -> dict[str, int]:
        return {
            "payments.events": net_of(self._scene.events_of(self._purchase)),
            "ByDesign": self._bydesign.paid(self._purchase),
        }

    def truth_of(self, effect: Effect) -> Truth | None:
        cart, (receiver, kind, *fact) = self._cart, effect.key.split(":")
        made: str | None
        match receiver, kind:
            case "bydesign", "save":
                payments = self._bydesign.orders[self._purchase][int(fact[0])].payments
                made = next((str(it.id) for it in payments if it.line_id == fact[1]), None)
            case "bydesign", "post":
                return Truth(self._bydesign.orders[self._purchase][int(fact[0])].is_posted)
            case "bydesign-customers", _:
                made = self._bydesign.customers.get(self._purchase)
            case "moola", "customer":
                made = self._moola.wallets.get(fact[0])
            case "fluid", "customer":
                made = cart.buyer_id if cart.is_customer else None
            case "fluid", "payment" | "checkout":
                made = next(iter(cart.payments if kind == "payment" else cart.orders), None)
            case _:
                return None
        return Truth(made is not None, made)

    async def decide(self, decision: DecisionRow, desk: Desk) -> None:
        reason = decision["reason"] or ""
        line = next((it for it in self._moola.lines[self._purchase] if it.id in reason), None)
        choice = self._choice(decision["choices"], reason, line)
        if choice not in decision["choices"]:
            return
        await desk.decide(decision["id"], choice)
        if choice in ("unpaid", "part") and (
            "yours to post" in reason or "stop the order" in reason
        ):
            self._has_taken_over = True
        if line and (choice == "corrected" or "mend its Save" in reason):
            self._bydesign.mended[line.id] = line.held

    def _choice(self, choices: list[str], reason: str, line: Line | None) -> str | None:
        """None leaves it open: no choice is true, or it is all that names a difference."""
        held = self._moola.held(self._purchase)
        if line and "paid" in choices:
            if f"{major(line.amount - line.held)} went back" in reason:
                return "part"
            return None if line.is_open else {line.amount: "paid", 0: "unpaid"}.get(line.held)
        if line and "corrected" in choices:
            says = reason.partition("now says")[2]
            is_true = f" {major(line.held)} paid" in says if line.held else " paid" not in says
            return "corrected" if is_true and not line.is_open else None
        if line and "save" in choices and line.held:
            return "save"
        if line and "failed" in choices:
            return None if line.is_open or line.held else "failed"
        # While a paid line's webhook is missing, the shortfall is all that names that money.
        are_all_told = all(it.is_told for it in self._moola.lines[self._purchase] if it.held)
        if (
            held >= self._cart.total
            and are_all_told
            and (going_on := {"post", "send"} & set(choices))
        ):
            return going_on.pop()
        if choices[0].isdecimal():
            return choices[0]
        is_settled = not any(it.is_open for it in self._moola.lines[self._purchase])
        agrees = set(self.books().values()) == {held} and not self.owes_the_buyer
        closing = next((it for it in choices if it in ("noted", "handled", "leave")), None)
        return closing if agrees and is_settled else None
