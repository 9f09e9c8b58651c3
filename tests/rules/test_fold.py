from collections import deque
from itertools import pairwise

from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from ops.sandbox.webhooks import ADDRESS, card, checkout, line, p2m, synced
from paystream.carts import remembered
from paystream.carts.fold import fold_cart, holds
from paystream.carts.join import join
from paystream.carts.store import erasure_of
from paystream.kafka.record import Record
from schemas.codec import BUILT_IN
from schemas.events import Cart
from schemas.personal import personal_values, without_personal_data
from schemas.topics import MOOLA_CARTS, MOOLA_P2M
from schemas.values import address_of
from tests.support.events import event, parse

WORDS = ["Success", "Pending", "Failed", "Declined", "Refunded", "odd"]
KYC = st.sampled_from([None, "APPROVE", "REVIEW", "DECLINE"])
LINE = st.builds(
    lambda line_id, amount, status, currency: (
        line(line_id, amount, status) | {"currency": currency}
    ),
    st.sampled_from("AB"),
    st.sampled_from([None, "10", "25.00"]),
    st.sampled_from(WORDS),
    st.sampled_from([None, "USD", "JPY"]),
)
ORDER = st.sampled_from([None, 1, 2])
WEBHOOK = st.one_of(
    st.builds(
        lambda lines, kyc: p2m("c", *lines, kyc=kyc),
        st.lists(LINE, max_size=2, unique_by=lambda it: it["id"]),
        KYC,
    ),
    st.builds(card, st.just("c"), st.sampled_from("AB"), st.sampled_from(["1111", "2222"])),
    st.builds(synced, st.sampled_from(["c", None]), ORDER, id=st.just(9)),
    st.builds(checkout, st.just("c"), st.just(9), external_id=ORDER),
)
# Few distinct times, so that ties happen.
LOG = st.lists(st.builds(parse, WEBHOOK, st.integers(1, 6)), min_size=1, max_size=8)


def as_record(publication):
    topic, key, value = publication
    return Record(topic, 0, 0, 0, key.encode(), BUILT_IN.encode(value))


def run_join(records, batch_size=1):
    tables, queue, letters = {}, deque(records), []

    def read(table, key):
        return tables.get((table, key))

    while queue:
        batch = [queue.popleft() for _ in range(min(batch_size, len(queue)))]
        step = join(batch, read, BUILT_IN)
        tables |= {(table, key): value for table, key, value in step.rows}
        queue += map(as_record, step.forwarded)
        letters += step.dead_letters
    return tables, letters


def folded(*webhooks):
    return fold_cart("c", map(event, webhooks))


@given(LOG, st.data())
def test_any_order_repetition_and_batching_give_the_same_tables(log, data):
    repeats = data.draw(st.lists(st.sampled_from(log), max_size=8))
    shuffled = data.draw(st.permutations(log + repeats))
    batch_size = data.draw(st.integers(1, 16))
    assert run_join(map(as_record, shuffled), batch_size) == run_join(map(as_record, log))


@given(LOG, st.data())
def test_partial_carts_merge_into_the_whole(log, data):
    events = [publication.event for publication in log]
    cut = data.draw(st.integers(0, len(events)))
    halves = fold_cart("c", events[cut:]), fold_cart("c", events[: cut + 1])
    assert fold_cart("c", halves) == fold_cart("c", events)


@given(st.lists(WEBHOOK, min_size=1, max_size=8), st.data())
def test_a_later_resend_changes_nothing(webhooks, data):
    events = [event(webhook) for webhook in webhooks]
    resent = event(data.draw(st.sampled_from(webhooks)))
    assert fold_cart("c", [resent, *events]) == fold_cart("c", events)


def test_the_highest_status_stands():
    order = ["odd", "Pending", "Failed", "Declined", "Success"]
    for lower, higher in pairwise(order):
        cart = folded(p2m("c", line("L", status=higher)), p2m("c", line("L", status=lower)))
        assert cart.lines[0].status == higher.upper()


@given(st.lists(st.tuples(st.sampled_from(WORDS), st.integers(1, 9)), min_size=1, unique=True))
def test_a_success_keeps_its_own_amount_and_every_later_verdict(words):
    [merged] = folded(*(p2m("c", line("L", amount, word)) for word, amount in words)).lines
    paid_at = [n for n, (word, _) in enumerate(words) if word == "Success"]
    later = {word.upper() for word, _ in words[paid_at[0] :]} if paid_at else set()
    refunds = {word.upper() for word, _ in words if word == "Refunded"}
    assert set(merged.taken_back_by) == (later | refunds) - {"SUCCESS", "PENDING"}
    assert not paid_at or merged.amount_minor == words[paid_at[-1]][1] * 100


def test_lines_and_values_absent_from_a_resend_stay():
    cart = folded(p2m("c", line("A"), line("B", "5.00")), p2m("c", {"id": "B"}, kyc=None))
    assert [(it.id, it.amount_minor) for it in cart.lines] == [("A", 6450), ("B", 500)]
    assert cart.kyc_status == "APPROVE"


def test_a_figure_keeps_its_value_when_another_webhook_names_the_currency():
    cart = folded(p2m("c", {"id": "L", "currency": "JPY"}), p2m("c", {"id": "L", "amount": "900"}))
    assert (cart.lines[0].amount_minor, cart.lines[0].currency) == (900, "JPY")


def test_a_card_event_only_fills_a_blank_kyc():
    approving_card = card("c", "L", kycStatus="APPROVE")
    assert folded(p2m("c", kyc="REVIEW"), approving_card).kyc_status == "REVIEW"
    assert folded(approving_card, p2m("c", kyc=None)).kyc_status == "APPROVE"
    assert folded(card("c", "K", kycStatus="DECLINE"), approving_card).kyc_status == "DECLINE"


def test_a_change_of_currency_cannot_overflow_an_amount():
    huge = p2m("c", line("L", "1" + "0" * 15) | {"currency": "JPY"})
    cart = folded(huge, p2m("c", {"id": "L", "currency": "CLF"}))
    assert BUILT_IN.decode(Cart, BUILT_IN.encode(cart)).lines[0].currency == "JPY"


def test_two_addresses_are_never_mixed():
    first = synced("c", 1, ship_to=ADDRESS | {"address2": "Flat 2"})
    moved = synced("c", 1, ship_to=ADDRESS | {"address1": "9 Other Road"})
    address = address_of(folded(first, moved, synced("c", 1, ship_to={"name": "P"})))
    assert (address.address1, address.address2) == ("9 Other Road", None)


def test_an_event_without_a_token_waits_for_one():
    orphan = as_record(parse(synced(None, 700100, id=9001)))
    assert (MOOLA_CARTS, b"c") not in run_join([orphan])[0]
    for teacher in (checkout("c", "9001"), synced("c", None, id=9001)):
        tables, _ = run_join([orphan, as_record(parse(teacher))])
        assert BUILT_IN.decode(Cart, tables[MOOLA_CARTS, b"c"]).bydesign_order_ids == (700100,)


def test_bad_records_and_an_overgrown_cart_do_not_fail_their_batch():
    bulky = [
        p2m("big", *(line(f"{n}-{i}") | {"order_reference": "x" * 500} for i in range(100)))
        for n in range(6)
    ]
    records = [
        Record(MOOLA_P2M, 0, 0, 0, b"c", b"junk"),
        *(as_record(parse(webhook)) for webhook in bulky),
        as_record(parse(p2m("c", line("L")))),
    ]
    tables, letters = run_join(records, batch_size=100)
    assert {key for _, key in tables} == {b"big", b"c"}
    assert ["not Avro" in letters[0].reason, "512 KiB" in letters[1].reason] == [True, True]
    kept = BUILT_IN.decode(Cart, tables[MOOLA_CARTS, b"big"]).payments
    assert len(kept) + len(letters) - 1 == len(bulky)


@given(LOG, st.data())
def test_an_erasure_anywhere_in_the_log_takes_the_person_and_leaves_the_money(log, data):
    shuffled = data.draw(st.permutations([*log, erasure_of("c")]))

    def cart_after(publications):
        tables, _ = run_join(map(as_record, publications))
        value = tables.get((MOOLA_CARTS, b"c"))
        return BUILT_IN.decode(Cart, value) if value else Cart(cart_token="c")

    erased, whole = cart_after(shuffled), cart_after(log)

    assert list(personal_values(erased)) == []
    assert erased == without_personal_data(replace(whole, erased=True))
    assert (erased.lines, erased.ready) == (whole.lines, whole.ready)


def test_a_cart_holds_an_event_unless_this_delivery_came_first():
    payment = p2m("c", line("A"))
    cart = fold_cart("c", [event(payment, 5)])
    assert [holds(cart, event(payment, at)) for at in (4, 5, 6)] == [False, True, True]
    assert not holds(cart, event(p2m("c", kyc="DECLINE"), 6))


def test_a_remembered_cart_never_stands_in_for_other_bytes():
    approved, declined = (
        fold_cart("c", [event(p2m("c", kyc=it))]) for it in ("APPROVE", "DECLINE")
    )
    stored = remembered.encoded(declined)
    remembered.encoded(approved)  # by a transaction that was then rolled back
    assert remembered.decoded("c", stored) == declined
