"""Random operations on the real database, against a model that is only dictionaries."""

import asyncio

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule, run_state_machine_as_test

from paystream.ids import new_id
from paystream.kafka.record import Record
from schemas.events import PaymentEvent
from schemas.topics import PAYMENT_EVENTS
from tests.support.wallet import is_sound, money, new_wallet, post

CURRENCIES = ("ILS", "ILS", "ILS", "USD")
WALLET = st.integers(0, len(CURRENCIES) - 1)
AMOUNT = st.integers(1, 120)
PICK = st.integers(0, 50)


class Wallets(RuleBasedStateMachine):
    def __init__(self, rig, run):
        super().__init__()
        self.rig, self.run = rig, run
        self.ids = [run(new_wallet(rig, 100, currency=code)) for code in CURRENCIES]
        self.balances = [100] * len(CURRENCIES)
        self.holds, self.open_holds = [], {}
        self.transfers, self.reversed = [], set()
        self.requests = []

    def available(self, wallet):
        held = sum(amount for source, _, amount in self.open_holds.values() if source == wallet)
        return self.balances[wallet] - held

    def call(self, is_allowed, path, **body):
        key = new_id("key")
        answer = self.run(post(self.rig, path, key, **body))
        assert answer.status_code == (201 if is_allowed else 422), answer.text
        self.requests.append((path, key, body, answer))
        return answer.json().get("id")

    def move(self, transfer_id, source, target, amount):
        self.balances[source] -= amount
        self.balances[target] += amount
        if transfer_id:
            self.transfers.append((transfer_id, source, target, amount))

    @rule(
        path=st.sampled_from(["transfers", "holds"]), source=WALLET, target_=WALLET, amount=AMOUNT
    )
    def transfer_or_hold(self, path, source, target_, amount):
        fits = source != target_ and CURRENCIES[source] == CURRENCIES[target_]
        ends = {"from_wallet": self.ids[source], "to_wallet": self.ids[target_]}
        made = self.call(
            fits and self.available(source) >= amount, path, amount_minor=amount, **ends
        )
        if made and path == "holds":
            self.holds.append(made)
            self.open_holds[made] = source, target_, amount
        elif made:
            self.move(made, source, target_, amount)

    @rule(pick=PICK, amount=st.none() | AMOUNT)
    def post_or_void(self, pick, amount):
        if self.holds:
            hold = self.holds[pick % len(self.holds)]
            is_allowed = hold in self.open_holds and (amount or 0) <= self.open_holds[hold][2]
            action = "post" if amount else "void"
            if made := self.call(is_allowed, f"holds/{hold}/{action}", amount_minor=amount):
                source, target, _ = self.open_holds.pop(hold)
                self.move(amount and made, source, target, amount or 0)

    @rule(pick=PICK)
    def reverse(self, pick):
        if self.transfers:
            made, source, target, amount = self.transfers[pick % len(self.transfers)]
            is_allowed = made not in self.reversed and self.available(target) >= amount
            if self.call(is_allowed, f"transfers/{made}/reversal", reason="mistake"):
                self.reversed.add(made)
                self.move(None, target, source, amount)

    @rule(wallet=WALLET, kind=st.sampled_from(["completed", "refunded", "disputed"]), amount=AMOUNT)
    def settled_elsewhere_and_delivered_twice(self, wallet, kind, amount):
        event = PaymentEvent(
            event_id=new_id("e"),
            flow="f",
            provider="any",
            kind=kind,
            reference="r",
            payment_id="p",
            amount_minor=amount,
            currency=CURRENCIES[wallet],
            occurred_at=0,
            wallet_id=self.ids[wallet],
        )
        for _ in range(2):
            self.run(self.rig.consume(Record(PAYMENT_EVENTS, 0, 0, 0, None, None), event))
        self.balances[wallet] += amount if kind == "completed" else -amount

    @rule(pick=PICK)
    def repeat(self, pick):
        if self.requests:
            path, key, body, first = self.requests[pick % len(self.requests)]
            again = self.run(post(self.rig, path, key, **body))
            assert (again.status_code, again.text) == (first.status_code, first.text)

    @invariant()
    def balances_agree(self):
        for number, wallet in enumerate(self.ids):
            expected = self.balances[number], self.available(number)
            assert self.run(money(self.rig, wallet)) == expected

    def teardown(self):
        assert self.run(is_sound(self.rig))


async def test_the_ledger_agrees_with_the_model(rig):
    loop = asyncio.get_running_loop()

    def run(work):
        return asyncio.run_coroutine_threadsafe(work, loop).result()

    options = settings(settings.get_profile("seeded"), max_examples=15, stateful_step_count=30)
    await asyncio.to_thread(run_state_machine_as_test, lambda: Wallets(rig, run), settings=options)
