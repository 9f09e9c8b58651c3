"""The pure parts of a disposition, and of reading a body that has no known shape."""

import json
from datetime import UTC, datetime, timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ops.sandbox.webhooks import card, line, p2m, synced
from paystream.carts import disposition as carts
from paystream.carts.fold import fold_cart
from paystream.carts.plan import Rules, plan_cart
from paystream.disposition import Evidence, Finished, Looks, NeedsPerson, at_present, look_after
from paystream.effects.book import Book
from paystream.effects.model import Effect
from paystream.effects.transitions import done
from paystream.times import to_micros
from paystream.webhooks.mentions import MAX_MENTIONS, gist_of
from tests.support.events import event

HOUR = timedelta(hours=1)
CLOSED_AT, LONG_AFTER = datetime(2027, 1, 1, tzinfo=UTC), datetime(2100, 1, 1, tzinfo=UTC)
CALL = Effect(key="k", flow="f", entity="e", receiver="r", kind="call", request="{}")

lines = st.builds(
    line,
    st.sampled_from("AB"),
    st.sampled_from(["10.00", ""]),
    st.sampled_from(["Success", "Pending", "Declined", "Failed", "Paid", "Refunded", ""]),
    st.sampled_from(["uwallet", "LOAD_FUNDS_VIA_CASH"]),
)
webhooks = st.one_of(
    st.builds(lambda it, kyc: p2m("c", it, kyc=kyc), lines, st.sampled_from(["APPROVE", "ODD"])),
    st.builds(
        lambda number, total: synced("c", number, amount=total),
        st.integers(1, 2),
        st.sampled_from([None, "10.00", "30.00"]),
    ),
    st.just(card("c", "A")),
)


@given(st.lists(webhooks, min_size=1, max_size=5), st.booleans())
def test_in_the_end_a_cart_is_posted_or_unpaid_or_before_a_person(heard, are_calls_made):
    cart, book = fold_cart("c", map(event, heard)), Book(to_micros(LONG_AFTER))
    for _ in range(3):
        progress = plan_cart(cart, "pending", book, Rules(0, 0))
        for call in list(book.effects_of("cart:c").values()) * are_calls_made:
            book.put(done(call, None))
    disposed = carts.dispose(
        cart, progress, Evidence(book, HOUR, dict.fromkeys(book.effects_of("cart:c"), CLOSED_AT))
    )
    state = at_present(disposed.disposition, LONG_AFTER)
    said = {it.status for payment in cart.payments for it in payment.lines}
    is_unpaid = {it.status for it in cart.lines} <= {"DECLINED", "FAILED"} and not (
        "SUCCESS" in said or any(it.word for payment in cart.payments for it in payment.lines)
    )
    is_posted = any(
        it.kind == "post" and it.state == "done" for it in book.effects_of("cart:c").values()
    )
    assert isinstance(state, NeedsPerson) or (
        isinstance(state, Finished) and (is_unpaid or is_posted)
    )


def closed(after, *effects):
    evidence = Evidence(Book(to_micros(CLOSED_AT + after), effects), HOUR)
    looks = Looks(HOUR, 10 * HOUR)
    return evidence.closed_unpaid(
        "the provider", CLOSED_AT, looks, lambda age: look_after(CALL, age)
    )


def test_only_the_newest_look_that_is_due_is_made_and_the_last_one_finishes_it():
    assert closed(timedelta())[1].at == CLOSED_AT + HOUR
    _, third_hour = closed(4 * HOUR)
    assert third_hour.at == CLOSED_AT + 3 * HOUR
    assert closed(4 * HOUR, done(third_hour.effect, None))[1].at == CLOSED_AT + 9 * HOUR
    state, last = closed(30 * HOUR)
    assert state.deadline == CLOSED_AT + 31 * HOUR
    assert closed(30 * HOUR, done(last.effect, None)) == (Finished("it was not paid"), None)


def test_history_is_not_asked_about_but_a_look_that_was_planned_is_awaited():
    assert closed(1000 * HOUR)[1] is None
    assert closed(1000 * HOUR, closed(30 * HOUR)[1].effect)[1] is not None


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_body_gives_its_ids_and_nothing_personal(encoding):
    body = {
        "TransID": "UC1",
        "order_ids": [7, "A/8"],
        "links": [{"href": "https://api.example/v2/captures/CAP-1"}],
        "Item": [
            {"Name": "MpesaReceiptNumber", "Value": "UC2"},
            {"Name": "PhoneNumber", "Value": 254700000001},
        ],
        **dict.fromkeys(("card_number", "tax_id", "MSISDN", "first_name", "city"), "private"),
        "user_id": "pat@example.com",
        **dict.fromkeys(("cc_number", "id_number", "social_security_number"), 4111),
        **{name: {"number": 4111, "id": 4111} for name in ("card", "phone", "bank_account")},
    }
    gist = gist_of(json.dumps(body).replace("A/8", "A\\/8").encode(encoding))
    assert [it.value for it in gist.mentions] == ["UC1", "7", "A/8", "CAP-1", "UC2"]


@given(st.binary(max_size=200) | st.text('{}[]":,\\idu0 \0=&', max_size=60).map(str.encode))
def test_any_bytes_can_be_read_and_stored(body):
    assert all(it.value.isprintable() for it in gist_of(body).mentions)


def test_a_body_gives_only_so_many_ids():
    assert len(gist_of(json.dumps({"ids": list(range(9999))}).encode()).mentions) == MAX_MENTIONS
