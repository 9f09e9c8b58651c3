"""What Moola does with a buyer's money, from the first word to the last."""

from functools import partial

from ops.simulate.clock import DAY, HOUR, MINUTE
from ops.simulate.models.moola import CARD, CASH, WALLET, Line, Moola
from ops.simulate.purchase import Purchase
from ops.simulate.wire import major

_LATER = (0, 2, 20, 5 * MINUTE, 3 * HOUR, 4 * DAY)
_MONEY_BACK = ("Refunded", "Reversed", "Chargeback")
# Received before the `Success`, any of these would read as a try that was then repeated.
_LIKE_A_FAILED_TRY = ("Declined", "Failed", "Recalled")


class Payer:
    def __init__(self, purchase: Purchase, moola: Moola) -> None:
        self._purchase, self._moola = purchase, moola
        self._was_declined = False
        self.is_held_to_a_total = True
        """Where no total is known, nothing could show that Moola took less than the price."""

    async def pay(self, amount: int, *, in_parts: bool) -> bool:
        """Whether the shop would now make the order. It may be wrong to."""
        purchase, moola = self._purchase, self._moola
        if purchase.quirk("moola: reviews the buyer", 0.06):
            moola.kyc[purchase] = "REVIEW"
            purchase.later(5 * MINUTE, self._end_the_review)
        part = amount // 4 if in_parts else 0
        if part:
            self._collect(moola.new_line(purchase, WALLET, part))
        kind = CASH if purchase.fault("buyer: pays cash", 0.02) else CARD
        line = moola.new_line(purchase, kind, amount - part)
        if kind == CASH:
            moola.say(purchase, (line, "Success", 0))  # only a promise, until the cash is brought
            return True
        if purchase.quirk("moola: declines", 0.12):
            self._was_declined = True
            moola.say(purchase, (line, purchase.pick("decline", ("Declined", "Failed")), 0))
            if purchase.fault(
                "buyer: gives up" if part else "shop: orders unpaid", 0.5 if part else 0.1
            ):
                return True
            if not part and purchase.quirk("buyer: leaves", 0.4):
                return False
            await purchase.sleep(20)
            if purchase.quirk("buyer: takes another card", 0.5):
                line = moola.new_line(purchase, CARD, line.amount)
        return await self._settle(line)

    async def _settle(self, line: Line) -> bool:
        purchase, moola = self._purchase, self._moola
        if purchase.quirk("moola: pending first", 0.15):
            word = "OnHold" if purchase.fault("moola: a new word for pending", 0.2) else "Pending"
            moola.say(purchase, (line, word, 0), may_drop=True)
            is_slow = purchase.fault("moola: stays pending", 0.3)
            wait = purchase.pick("pending", _LATER[3:]) if is_slow else 10
            if purchase.fault("shop: orders while it is pending", 0.3):
                purchase.later(wait, partial(self._end_pending, line))
                return True
            await purchase.sleep(wait)
            self._end_pending(line)
            return bool(line.held)
        self._collect(line)
        return True

    def _end_pending(self, line: Line) -> None:
        if self._purchase.fault("moola: the pending line fails", 0.2):
            word = self._purchase.pick("ending", ("Declined", "Failed", "Expired"))
            self._moola.say(self._purchase, (line, word, 0))
        else:
            self._collect(line)

    def _collect(self, line: Line) -> None:
        purchase, say = self._purchase, partial(self._moola.say, self._purchase)
        if purchase.fault("moola: a new word for paid", 0.03):
            say((line, "Settled", line.amount))
        elif purchase.fault("moola: an amount that cannot be read", 0.01):
            say((line, "Success", line.amount), amount="n/a")
        elif self.is_held_to_a_total and purchase.fault("moola: takes less", 0.02):
            line.amount -= line.amount // 5
            say((line, "Success", line.amount))
        else:
            # Beside a decline, a lost payment would look like a cart that the buyer left.
            shows = line.kind == CARD and not self._was_declined
            may_drop = shows and purchase in self._moola.loses_payments_of
            say((line, "Success", line.amount), may_drop=may_drop)
        if purchase.fault("moola: takes it back", 0.12):
            purchase.later(purchase.pick("reversal", _LATER), partial(self._take_back, line))
        elif purchase.fault("moola: declines the buyer afterwards", 0.02):
            declining = partial(self._moola.rule_on_kyc, purchase, "DECLINE")
            purchase.later(purchase.pick("veto", _LATER), declining)

    async def _take_back(self, line: Line) -> None:
        purchase, say = self._purchase, partial(self._moola.say, self._purchase)
        word = purchase.pick("word", _MONEY_BACK + _LIKE_A_FAILED_TRY * line.is_told)
        if purchase.fault("moola: only a part", 0.3):
            part = line.amount * 3 // 10
            say((line, "Refunded", line.held - part), amount=major(part))
        elif purchase.fault("moola: under a kind never seen", 0.1):
            say((line, word, 0), kind="p2m_reversal")
        else:
            say((line, word, 0))
        if purchase.fault("moola: and pays it after all", 0.15):
            await purchase.sleep(purchase.pick("second thoughts", _LATER))
            say((line, "Success", line.amount))

    def _end_the_review(self) -> None:
        is_declined = self._purchase.fault("moola: declines the buyer", 0.3)
        self._moola.rule_on_kyc(self._purchase, "DECLINE" if is_declined else "APPROVE")
