from datetime import UTC, datetime
from decimal import Decimal
from itertools import pairwise

from hypothesis import given, settings
from hypothesis import strategies as st

from paystream.orders.model import Item, shares
from paystream.orders.states import Payment, advance, decides, order_status
from paystream.shop.finding import Finding

NEW = Payment(
    id="p",
    order_id="o",
    provider="paypal",
    amount_minor=1000,
    currency="USD",
    created_at=datetime(2026, 1, 1, tzinfo=UTC),
)


def said(status, **more):
    return Finding(status=status, provider_ref="C", amount_minor=1000, currency="USD", **more)


INPUTS = {
    "confirm": ("confirm", said("paid")),
    "success": ("webhook", said("paid")),
    "pending": ("webhook", said("processing")),
    "failure": ("webhook", said("failed")),
    "refund 400": ("webhook", said("paid", refunds={"a": 400})),
    "refund 600": ("webhook", said("paid", refunds={"b": 600})),
    "dispute": ("webhook", said("paid", dispute_ref="D")),
}
MODES = st.sampled_from(["WINS-JS", "HYBRID"])


def history(mode, names):
    states = [NEW]
    for route, finding in map(INPUTS.get, names):
        states.append(advance(states[-1], finding, decides(mode, route)))
    return states


@settings(max_examples=500)
@given(MODES, st.lists(st.sampled_from(list(INPUTS)), max_size=14))
def test_nothing_completes_twice_or_undoes_a_refund_or_dispute(mode, names):
    states = history(mode, names)
    steps = [(old.status, new.status) for old, new in pairwise(states)]
    assert sum(old != new == "completed" for old, new in steps) <= 1
    allowed = {
        "completed": ("completed", "disputed", "refunded"),
        "disputed": ("disputed", "refunded"),
        "refunded": ("refunded",),
    }
    assert all(new in allowed[old] for old, new in steps if old in allowed)
    refunded = [state.refunded_minor for state in states]
    assert refunded == sorted(refunded)
    assert refunded[-1] == 400 * ("refund 400" in names) + 600 * ("refund 600" in names)


@settings(max_examples=300)
@given(MODES, st.lists(st.sampled_from(list(INPUTS)), max_size=8), st.randoms())
def test_the_order_ends_the_same_in_any_sequence(mode, others, random):
    names = ["confirm", "success", *others]
    random.shuffle(names)
    payment = history(mode, names)[-1]
    expected = "suspended_payment_review" if "dispute" in names else "paid"
    is_refunded = {"refund 400", "refund 600"} <= set(names)
    assert order_status([payment], "p") == ("refunded" if is_refunded else expected)


def test_a_failed_attempt_never_downgrades_an_order_that_another_paid():
    paid, failed = history("WINS-JS", ["confirm"])[-1], history("WINS-JS", ["failure"])[-1]
    assert order_status([failed], None) == "payment_failed"
    assert order_status([paid, failed], "p") == "paid"


ITEMS = st.builds(
    Item,
    sku=st.just("s"),
    quantity=st.integers(1, 50),
    vendor=st.sampled_from([None, "a", "b", "c"]),
    amount_minor=st.none() | st.integers(1, 10**9),
)


@given(st.integers(1, 10**12), st.lists(ITEMS, min_size=1), st.decimals(0, 100, places=2))
def test_shares_add_up_to_the_cent(amount, items, percent):
    divided = shares(amount, items, percent)
    assert sum(it.payout_minor + it.commission_minor for it in divided) == amount
    assert all(it.payout_minor >= 0 and it.commission_minor >= 0 for it in divided)


def test_the_spare_cent_goes_to_one_vendor():
    items = [Item("s", 1, vendor) for vendor in "abc"]
    assert shares(100, items, Decimal(10)) == [("a", 31, 3), ("b", 30, 3), ("c", 30, 3)]


def test_a_dispute_or_denial_never_hides_a_wrong_amount():
    cent = {"provider_ref": "C", "amount_minor": 1, "currency": "USD"}
    disputed = advance(NEW, Finding(status="processing", dispute_ref="D", **cent), True)
    assert (disputed.status, disputed.amount_minor) == ("disputed", 1)
    held = advance(NEW, Finding(status="paid", **cent), True)
    assert advance(held, Finding(status="denied", **cent), True).status == "disputed"
