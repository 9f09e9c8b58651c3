"""The judge must be able to fail: each case spoils the evidence of a perfect run in one way."""

import asyncio
import time
from collections import Counter
from dataclasses import replace
from decimal import Decimal

import pytest

from ops.chaos.aftermath import Aftermath
from ops.chaos.carts import Carts, Evidence, judge
from ops.chaos.history import Ask, History, Span
from ops.chaos.judges import billing, checkouts, orders, vending, wallets
from ops.chaos.judges.evidence import Announcement, Chore, TurnedAway
from ops.chaos.judges.limits import Verdict, judge_the_rest, limits, totals_of
from ops.chaos.run import DAMAGE
from ops.chaos.stalls import STALL, record_stalls

PLENTY = 10**6
"""Faults that could explain any number of unknowns."""


def damage_in(verdict):
    damage = {kind for kind in DAMAGE if verdict[kind]}
    if isinstance(verdict, Verdict):
        assert {kind for kind, names in verdict.culprits.items() if names} == damage
    return damage


def cases(table):
    return pytest.mark.parametrize(("change", "damage"), table.values(), ids=table)


def first_as(things, **changes):
    first, *rest = things
    if isinstance(first, dict):
        return [first | changes, *rest]
    return [
        first._replace(**changes) if isinstance(first, tuple) else replace(first, **changes),
        *rest,
    ]


def chores(count, kind="unknown"):
    return [Chore(kind, str(number)) for number in range(count)]


def turned_away(count, cause="providers down"):
    return [TurnedAway(str(n), True, [Ask(0, 5, "no")], [cause]) for n in range(count)]


# Carts

SCRIPTS = Carts(200, seed=1).scripts
SENT = {webhook for cart in SCRIPTS for stage in cart.stages for webhook in stage}
LINES = [(cart, line_id, amount) for cart in SCRIPTS for line_id, amount in cart.owed.items()]
SAVES = [
    {"OrderID": cart.order, "ReferenceNumber": line_id, "Amount": amount}
    for cart, line_id, amount in LINES
]
KEYS = ["bydesign:save:{OrderID}:{ReferenceNumber}".format(**save) for save in SAVES]
COMPLETIONS = [
    Announcement("carts", "completed", cart.token, line_id, int(amount * 100))
    for cart, line_id, amount in LINES
]
PERFECT = Evidence(
    acknowledged=SENT,
    bodies_in_kafka={webhook.body for webhook in SENT},
    saves=SAVES,
    posted={cart.order for cart in SCRIPTS if cart.owed},
    announced={save["ReferenceNumber"] for save in SAVES},
    unknown_keys=set(),
    held_for_review=set(),
    announcements=COMPLETIONS,
)
DECLINED = next(cart for cart in SCRIPTS if not cart.owed)
LATE = [cart for cart in SCRIPTS if cart.late_lines]
ALL_UNKNOWN = {
    "saves": [],
    "posted": [],
    "announced": [],
    "announcements": [],
    "unknown_keys": KEYS,
}


@cases(
    {
        "perfect": ({}, set()),
        "one unknown": ({"saves": SAVES[1:], "unknown_keys": KEYS[:1]}, set()),
        "unknowns that faults explain": (
            {"saves": SAVES[30:], "unknown_keys": KEYS[:30], "unknowns_explained": 30},
            set(),
        ),
        "late lines held": (
            {
                "saves": [
                    save
                    for save, (cart, line_id, _) in zip(SAVES, LINES, strict=True)
                    if line_id not in cart.late_lines
                ],
                "held_for_review": {cart.token for cart in LATE},
            },
            set(),
        ),
        "a Save is missing": ({"saves": SAVES[1:]}, {"lost"}),
        "not in Kafka": ({"bodies_in_kafka": set()}, {"lost"}),
        "not posted": ({"posted": set()}, {"lost"}),
        "not announced": ({"announced": set()}, {"lost"}),
        "saved twice": ({"saves": [*SAVES, SAVES[0]]}, {"repeated"}),
        "announced twice": ({"announcements": [*COMPLETIONS, COMPLETIONS[0]]}, {"repeated"}),
        "a declined cart saved": (
            {"saves": [*SAVES, SAVES[0] | {"OrderID": DECLINED.order}]},
            {"unapproved"},
        ),
        "a declined cart posted": ({"posted": {*PERFECT.posted, DECLINED.order}}, {"unapproved"}),
        "a declined cart announced as completed": (
            {"announced": {*PERFECT.announced, DECLINED.token.replace("cart-", "A")}},
            {"unapproved"},
        ),
        "another amount": ({"saves": first_as(SAVES, Amount=0)}, {"wrong"}),
        "also promised": ({"saves": first_as(SAVES, PromissoryAmount=5)}, {"wrong"}),
        "another cart's card": ({"saves": first_as(SAVES, Last4CCNumber="9999")}, {"wrong"}),
        "another cart's invoice": (
            {"saves": first_as(SAVES, ProcessorSpecificDetail1=f"NULF-CT:{DECLINED.token}")},
            {"wrong"},
        ),
        "announced for another cart": (
            {"announcements": first_as(COMPLETIONS, reference=DECLINED.token)},
            {"wrong"},
        ),
        "announced as failed": ({"announcements": first_as(COMPLETIONS, kind="failed")}, {"wrong"}),
        "every Save marked failed": (
            {"saves": [save | {"PaymentStatusTypeID": 18} for save in SAVES]},
            {"wrong", "below_floor"},
        ),
        "nothing saved and everything unknown": (ALL_UNKNOWN, {"below_floor", "over_ceiling"}),
        "the same, whatever the faults": (
            ALL_UNKNOWN | {"unknowns_explained": PLENTY},
            {"below_floor", "over_ceiling"},
        ),
        "every Post unknown": (
            {"posted": [], "unknown_keys": [f"bydesign:post:{it}" for it in PERFECT.posted]},
            {"over_ceiling"},
        ),
        "every cart under review": (
            {"held_for_review": {cart.token for cart in SCRIPTS}},
            {"over_ceiling", "unexplained"},
        ),
    }
)
def test_carts(change, damage):
    assert damage_in(judge(SCRIPTS, replace(PERFECT, **change))) == damage


# Billing

USERS = {
    f"m-{n}": billing.User(kind, f"token-{n}", Decimal(10 + n))
    for n, kind in enumerate(["pays"] * 40 + ["declined"] * 4 + ["ineligible"] * 4)
}
CHARGES = [{"Kind": "charge", "Token": it.token, "Amount": it.amount} for it in USERS.values()]
TOLD = [{"userId": name, "token": it.token, "amount": it.amount} for name, it in USERS.items()]
NOTICES = {billing.REGISTERED: TOLD, billing.SUCCESS: TOLD[:40], billing.FAILED: TOLD[40:44]}
BILLS = [
    Announcement("billing", "completed", name, name, int(it.amount * 100))
    for name, it in USERS.items()
]
BILLED = billing.Evidence(USERS, CHARGES[:40], NOTICES, BILLS[:40])
NO_CHARGE = {
    "transactions": [],
    "notices": NOTICES | {billing.SUCCESS: [], billing.FAILED: []},
    "announcements": [],
    "unknowns_explained": PLENTY,
}


def every_charge(state):
    return {"chores": [Chore(state, name, entity=f"user:{name}") for name in list(USERS)[:44]]}


@cases(
    {
        "perfect": ({}, set()),
        "nobody billed": (NO_CHARGE, {"lost", "below_floor"}),
        "every charge dead": (
            NO_CHARGE | every_charge("dead"),
            {"below_floor", "over_ceiling", "unexplained"},
        ),
        "every charge unknown": (
            NO_CHARGE | every_charge("unknown"),
            {"below_floor", "over_ceiling"},
        ),
        "charged twice": ({"transactions": [*CHARGES[:40], CHARGES[0]]}, {"repeated"}),
        "an ineligible user charged": (
            {"transactions": [*CHARGES[:40], CHARGES[44]]},
            {"unapproved"},
        ),
        "another user's amount": ({"transactions": first_as(CHARGES[:40], Amount=11)}, {"wrong"}),
        "paid out instead": ({"transactions": first_as(CHARGES[:40], Kind="payout")}, {"wrong"}),
        "FUNDER gets another user's card": (
            {"notices": NOTICES | {billing.REGISTERED: first_as(TOLD, token="token-1")}},
            {"wrong"},
        ),
        "FUNDER hears of a decline that never was": (
            {"notices": NOTICES | {billing.FAILED: TOLD[40:]}},
            {"wrong"},
        ),
        "a decline announced as completed": ({"announcements": BILLS[:41]}, {"wrong"}),
        "a charge not announced": ({"announcements": BILLS[1:40]}, {"lost"}),
    }
)
def test_billing(change, damage):
    assert damage_in(billing.judge(replace(BILLED, **change))) == damage


# Wallets. Ann funds 20 times, withdraws 5 times and makes 5 transfers to Bob.

FUNDINGS, WITHDRAWALS, TRANSFERS = range(1000, 1020), range(100, 105), range(200, 205)
CHARGED = [wallets.Movement("charge", "ann", it) for it in FUNDINGS]
MOVED = CHARGED + [wallets.Movement("payout", "ann", it) for it in WITHDRAWALS]
BOOKED = [Announcement("wallet", "completed", "p", "t", it.amount) for it in MOVED]
ANN, BOB = 5000 + sum(FUNDINGS) - sum(WITHDRAWALS) - sum(TRANSFERS), sum(TRANSFERS)
FUNDED = wallets.Evidence(
    requests=[
        wallets.Request(action, "ann", "bob", amount)
        for action, amounts in (
            ("fundings", FUNDINGS),
            ("withdrawals", WITHDRAWALS),
            ("transfer", TRANSFERS),
        )
        for amount in amounts
    ],
    opening={"ann": 5000},
    transferred=TRANSFERS,
    movements=MOVED,
    balances={"ann": ANN, "bob": BOB},
    reserved={"ann": 0, "bob": 0},
    announcements=BOOKED,
)


@cases(
    {
        "perfect": ({}, set()),
        "one user's funding in another's wallet": (
            {"balances": {"ann": ANN - 1000, "bob": BOB + 1000}},
            {"wrong"},
        ),
        "another user's card": ({"movements": first_as(MOVED, card_holder="bob")}, {"wrong"}),
        "transfers answered and not made": ({"balances": {"ann": ANN + BOB, "bob": 0}}, {"wrong"}),
        "a funding not credited": (
            {"balances": {"ann": ANN - 1000, "bob": BOB}},
            {"lost", "wrong"},
        ),
        "money still held": ({"reserved": {"ann": 100}}, {"lost"}),
        "not announced": ({"announcements": BOOKED[1:]}, {"lost"}),
        "the audit differs": ({"audit_differences": 1}, {"wrong"}),
        "charged and credited twice": (
            {"movements": [*MOVED, MOVED[0]], "balances": {"ann": ANN + 1000, "bob": BOB}},
            {"repeated"},
        ),
        "a charge that nobody asked for": (
            {"movements": [*MOVED, wallets.Movement("charge", "bob", 7)]},
            {"unapproved", "lost"},
        ),
        "nothing moves": (
            {"movements": [], "transferred": [], "announcements": [], "balances": {"ann": 5000}},
            {"below_floor"},
        ),
        "money goes in and never out": (
            {
                "movements": CHARGED,
                "transferred": [],
                "announcements": BOOKED[:20],
                "balances": {"ann": 5000 + sum(FUNDINGS)},
            },
            {"below_floor"},
        ),
        "all settled by hand": ({"chores": chores(25), "unknowns_explained": 3}, {"over_ceiling"}),
    }
)
def test_wallets(change, damage):
    assert damage_in(wallets.judge(replace(FUNDED, **change))) == damage


# Shop orders

SHOPPERS = [orders.Buyer(f"o-{n}", "paypal", "pay", 2500 + n, "cup", f"v{n}") for n in range(40)]
SOLD = [
    orders.Sale(
        it, ("paid",), "paid", it.total_minor, [it.total_minor], [(it.vendor, it.total_minor)], 1, 1
    )
    for it in SHOPPERS
]
UNSOLD = [orders.Sale(it, orders.UNPAID, "pending") for it in SHOPPERS]
RECEIPTS = [
    Announcement("orders", "completed", it.order_id, "p", it.total_minor) for it in SHOPPERS
]
SHOPPED = orders.Evidence(SOLD, {"cup": 40, "jug": 0}, RECEIPTS)
GIVEN_BACK = {"expected": ("refunded",), "status": "refunded", "refund_made": True}
WITH_A_REFUND = {"announcements": [*RECEIPTS, RECEIPTS[0]._replace(kind="refunded")]}


def shop_turns_away(count, cause="providers down"):
    return {
        "sales": UNSOLD[:count] + SOLD[count:],
        "stock_taken": {"cup": 40 - count},
        "announcements": RECEIPTS[count:],
        "turned_away": turned_away(count, cause),
    }


@cases(
    {
        "perfect": ({}, set()),
        "a refund": (
            WITH_A_REFUND | {"sales": first_as(SOLD, refund_asked=True, **GIVEN_BACK)},
            set(),
        ),
        "an outage turns some away": (shop_turns_away(10), set()),
        "some turned away for nothing": (shop_turns_away(10, None), {"unexplained", "below_floor"}),
        "no buyer ever gets to pay": (shop_turns_away(40), {"below_floor"}),
        "paid and still pending": ({"sales": first_as(SOLD, status="pending")}, {"wrong"}),
        "asked for another's total": ({"sales": first_as(SOLD, asked_minor=2501)}, {"wrong"}),
        "booked at another's total": ({"sales": first_as(SOLD, finance=[2501])}, {"wrong"}),
        "another vendor paid": ({"sales": first_as(SOLD, payouts=[("v1", 2500)])}, {"wrong"}),
        "other goods taken": ({"stock_taken": {"cup": 39, "jug": 1}}, {"wrong"}),
        "a refund announced and not made": (WITH_A_REFUND, {"wrong"}),
        "no vendor paid": ({"sales": first_as(SOLD, payouts=[])}, {"lost"}),
        "not announced": ({"announcements": RECEIPTS[1:]}, {"lost"}),
        "completed twice": ({"sales": first_as(SOLD, completions=2)}, {"repeated"}),
        "unpaid and announced": (shop_turns_away(1) | {"announcements": RECEIPTS}, {"unapproved"}),
        "refunded unasked": (
            WITH_A_REFUND | {"sales": first_as(SOLD, **GIVEN_BACK)},
            {"unapproved"},
        ),
        "no refund is ever made": (
            {"sales": [replace(it, refund_asked=True) for it in SOLD[:4]] + SOLD[4:]},
            {"unexplained"},
        ),
        "all settled by hand": ({"chores": chores(40), "unknowns_explained": 5}, {"over_ceiling"}),
    }
)
def test_orders(change, damage):
    assert damage_in(orders.judge(replace(SHOPPED, **change))) == damage


# Vending

VENDS = [
    vending.Sale("pays", vending.Terms("ballbox", f"trade-{n}", 4000 + n), f"ORD{n}", True)
    for n in range(40)
]


def vended(sales):
    return {
        "sales": sales,
        "orders": {it.order_id: vending.Order(it.terms, "processed") for it in sales},
        "announcements": [
            Announcement("vending", "completed", it.terms.reference, it.order_id, it.terms[2])
            for it in sales
        ],
    }


VENDED = vending.Evidence(["pays"] * 40, **vended(VENDS))


def first_order_as(status="processed", **terms):
    order = vending.Order(VENDS[0].terms._replace(**terms), status)
    return {"orders": VENDED.orders | {"ORD0": order}}


@cases(
    {
        "perfect": ({}, set()),
        "an outage turns some away": (vended(VENDS[10:]) | {"turned_away": turned_away(10)}, set()),
        "two turned away for nothing": (
            vended(VENDS[2:]) | {"turned_away": turned_away(2, None)},
            set(),
        ),
        "three turned away for nothing": (
            vended(VENDS[3:]) | {"turned_away": turned_away(3, None)},
            {"unexplained", "below_floor"},
        ),
        "no buyer ever gets a code": (
            vended([]) | {"turned_away": turned_away(40)},
            {"below_floor"},
        ),
        "another owner collects": (first_order_as(owner="tenant"), {"wrong"}),
        "another price": (first_order_as(amount_minor=1), {"wrong", "lost"}),
        "dispensed and refunded": (first_order_as("refunded"), {"wrong"}),
        "dispensed unpaid": (first_order_as("expired"), {"unapproved", "wrong"}),
        "jammed and not refunded": (
            {"sales": first_as(VENDS, story=vending.JAMS, is_dispensed=False)},
            {"lost"},
        ),
        "a thawed sink's late answers": (
            {"chores": chores(10, "doubt"), "unknowns_explained": 10},
            set(),
        ),
        "more of them than it had open": (
            {"chores": chores(10, "doubt"), "unknowns_explained": 3},
            {"over_ceiling"},
        ),
        "told again": ({"sales": first_as(VENDS, is_told_again=True)}, {"repeated"}),
        "every sale under review": (
            {"chores": chores(40, "review")},
            {"over_ceiling", "unexplained"},
        ),
    }
)
def test_vending(change, damage):
    assert damage_in(vending.judge(replace(VENDED, **change))) == damage


# Checkouts. The last buyer's card is declined.

TERMS = [checkouts.Terms(f"checkout-{n}", f"{n}@example.com", Decimal(60 + n)) for n in range(41)]


def checked_out(numbers):
    tokens = [TERMS[n].token for n in numbers]
    return {
        "pages": {TERMS[n].token: TERMS[n] for n in (*numbers, 40)},
        "fluid_payments": tokens,
        "orders": dict(zip(numbers, tokens, strict=True)),
        "saves": [
            {"OrderID": n, "ReferenceNumber": "L", "Amount": TERMS[n].total} for n in numbers
        ],
        "posted": numbers,
        "recorded": tokens,
        "announcements": [
            Announcement("carts", "completed", TERMS[n].token, "L", (60 + n) * 100) for n in numbers
        ],
    }


CHECKED_OUT = checkouts.Evidence(
    buyers=[checkouts.Buyer(it, it is not TERMS[40]) for it in TERMS],
    customers=[[it.payer for it in TERMS]],
    **checked_out(range(40)),
)


def first_page_as(**terms):
    return {"pages": CHECKED_OUT.pages | {"checkout-0": TERMS[0]._replace(**terms)}}


@cases(
    {
        "perfect": ({}, set()),
        "an outage turns some away": (
            checked_out(range(30)) | {"turned_away": turned_away(10)},
            set(),
        ),
        "some turned away for nothing": (
            checked_out(range(30)) | {"turned_away": turned_away(10, None)},
            {"unexplained", "below_floor"},
        ),
        "no buyer ever gets a page": (
            checked_out([]) | {"pages": {}, "turned_away": turned_away(40)},
            {"below_floor"},
        ),
        "another's wallet pays": (first_page_as(payer=TERMS[1].payer), {"wrong"}),
        "another's total": (first_page_as(total=TERMS[1].total), {"wrong"}),
        "a Save marked failed": (
            {"saves": first_as(CHECKED_OUT.saves, PaymentStatusTypeID=18)},
            {"wrong"},
        ),
        "recorded and not saved": ({"saves": CHECKED_OUT.saves[1:]}, {"lost"}),
        "not posted": ({"posted": range(1, 40)}, {"lost"}),
        "a customer made twice": ({"customers": [["0@example.com"] * 2]}, {"repeated"}),
        "an order for a declined cart": (
            {"orders": CHECKED_OUT.orders | {40: "checkout-40"}},
            {"unapproved"},
        ),
        "every Save unknown": (
            {"saves": [], "stuck": CHECKED_OUT.recorded, "chores": chores(40)},
            {"below_floor", "over_ceiling"},
        ),
    }
)
def test_checkouts(change, damage):
    assert damage_in(checkouts.judge(replace(CHECKED_OUT, **change))) == damage


# What faults explain

HISTORY = History(
    [
        Span("providers down", "providers", 100, 160, 2, {"cart:1": 1, "cart:2": 1}),
        Span("providers answer 500", "providers", 20, 24),
        Span("kill -9 sinks", "sinks", 40, 45, 1, {"cart:3": 1, "user:m-1": 2}),
        Span("kill a broker", "kafka", 60, 90),
    ],
    Counter({("ByDesign", "save"): 7, ("ByDesign", "listing"): 50, ("Cardcom", "transact"): 9}),
)


@pytest.mark.parametrize(
    ("at", "also", "cause"),
    [
        (10, (), None),
        (19, (), "providers answer 500"),
        (27, (), "just after: providers answer 500"),
        (29, (), None),
        (41, (), "kill -9 sinks"),
        (70, (), None),
        (70, ("kafka",), "kill a broker"),
        (189, (), "just after: providers down"),
        (191, (), None),
    ],
)
def test_only_a_fault_in_the_buyers_way_explains_an_ask(at, also, cause):
    assert HISTORY.in_the_way_of(Ask(at, at + 2, "no"), also) == cause


def test_a_short_fault_can_keep_the_breaker_of_an_outage_open():
    history = History([*HISTORY.spans, Span("providers answer 500", "providers", 170, 174)])
    assert history.in_the_way_of(Ask(200, 202, "no")) == "just after: providers answer 500"
    assert history.in_the_way_of(Ask(205, 207, "no")) is None


@pytest.mark.parametrize(
    ("times", "payer", "is_explained"),
    [
        ((110, 130, 170), "1@example.com", True),
        ((110, 130, 212), "1@example.com", True),
        ((110, 212, 248), "1@example.com", False),
        ((110, 212, 248), "11@example.com", True),
        ((212,), "1@example.com", False),
    ],
)
def test_a_buyer_who_is_refused_twice_in_calm_is_unexplained(times, payer, is_explained):
    unknown = Chore("unknown", "customer", about='{"email":"11@example.com"}')
    after = Aftermath(None, HISTORY, [unknown], [])
    asks = [Ask(at, at + 5, "no") for at in times]
    assert after.note_turned_away("b", True, asks, named_by=[payer]).is_explained is is_explained


def test_faults_explain_the_calls_that_they_spoiled_or_cut_off():
    # 7 spoiled Saves; 2 calls open at the outage and 1 at the kill, each with 2 for a race.
    assert HISTORY.unknowns_explained({"ByDesign": ["save"]}, ("cart:",), 64) == 7 + 4 + 3


async def test_a_starved_sandbox_explains_an_ask():
    history = History()
    watching = asyncio.create_task(record_stalls(history))
    await asyncio.sleep(0)
    ask = Ask(time.monotonic(), time.monotonic() + 1, "no")
    assert history.in_the_way_of(ask) is None
    time.sleep(1.1)  # noqa: ASYNC251 - this is the stall
    await asyncio.sleep(0.01)
    watching.cancel()
    assert history.in_the_way_of(ask) == STALL


def test_a_kill_that_could_not_be_counted_explains_all_slots():
    assert History([Span("kill", "sinks", 0, 1, 1)]).unknowns_explained({}, ("any",), 16) == 16


@pytest.mark.parametrize(
    ("left", "completed", "damage"),
    [
        (37, 956, {}),
        (38, 962, {"over_ceiling": 1}),
        (37, 955, {"below_floor": 1}),
        (0, 992, {"below_floor": 1}),
    ],
)
def test_the_limits_are_exact(left, completed, damage):
    verdict = limits(due=1000, completed=completed, chores=chores(left), unknowns_explained=30)
    assert {kind: verdict[kind] for kind in DAMAGE if verdict.get(kind)} == damage


@pytest.mark.parametrize(("stranded", "floor", "below_floor"), [(14, 6, 0), (25, 1, 1)])
def test_unknown_calls_may_strand_most_buyers_but_never_all(stranded, floor, below_floor):
    verdict = limits(
        due=25,
        completed=25 - stranded,
        chores=chores(9),
        unknowns_explained=12,
        turned_away=[replace(it, waits_for_a_person=True) for it in turned_away(stranded)],
    )
    assert (verdict["floor"], verdict["below_floor"]) == (floor, below_floor)


def test_one_flows_surplus_covers_no_others_shortfall():
    flows = [
        limits(due=due, completed=completed, chores=[], unknowns_explained=0)
        for due, completed in ((1000, 1000), (20, 17))
    ]
    totals = totals_of(flows)
    assert totals["completed"] > totals["floor"]
    assert damage_in(totals) == {"below_floor"}


def test_dead_letters_of_sound_records_are_damage():
    assert damage_in(judge_the_rest(["a", "b"], [], completed=100)) == set()
    assert damage_in(judge_the_rest(["a", "b", "c"], [], completed=100)) == {"unexplained"}
    assert damage_in(judge_the_rest([], ["moola.p2m"], completed=100)) == {"lost"}


def test_damage_names_its_payments():
    cart, line_id, _ = LINES[0]
    unsaved = judge(SCRIPTS, replace(PERFECT, saves=SAVES[1:]))
    assert unsaved.culprits == {"lost": [f"{cart.token}: line {line_id} not saved"]}
    refused = [replace(it, refund_asked=True, refund_answer="too soon") for it in SOLD[:3]]
    assert orders.judge(replace(SHOPPED, sales=refused + SOLD[3:])).culprits == {
        "unexplained": [f"o-{n} (paypal, pay): no refund was made; too soon" for n in range(3)]
    }
