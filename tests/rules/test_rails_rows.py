"""The droplet's rows give the same carts however the file was saved, or a message that says why."""

import io
import json
from datetime import UTC, datetime

import pytest

from ops.sandbox.droplet import row
from ops.sandbox.webhooks import ADDRESS, line, p2m, synced
from paystream.carts.rails_rows import COLUMNS, REQUIRED, RowReader
from paystream.errors import UnusableError
from paystream.operating.importing import check_file
from paystream.settings import load_settings
from paystream.sheets import read_rows
from tests.support.droplet import exported

READER = RowReader("NULF-CT:", "USD", datetime(2027, 1, 1, tzinfo=UTC))
JOSE = json.dumps(
    json.loads(p2m("c", line("A"), from_account_name="José Ñ").body), ensure_ascii=False
)


def cart_in(file):
    [found] = read_rows(file, COLUMNS, REQUIRED)
    return READER.cart_in(found)


@pytest.mark.parametrize(
    ("changed", "saved_as"),
    [
        ({}, {"encoding": "utf-16", "delimiter": "\t"}),
        ({}, {"encoding": "cp1252", "delimiter": ";"}),
        ({"status": "Recorded", "kyc_status": "approve", "last_error": "NULL"}, {}),
        ({"status": "3.0", "bydesign_order_id": "700,100", "fluid_order_id": "9001.0"}, {}),
        ({"updated_at": "2026-03-01 12:01:02 UTC", "order_posted_at": "01:02.1"}, {}),
        ({"updated_at": "2026-03-01T15:01:02+03:00"}, {}),
        ({"moola_webhook_payload": JOSE.encode().decode("cp1252")}, {}),
        ({"moola_transaction_id": "1.2E+15"}, {}),
    ],
)
def test_a_row_that_was_saved_again_is_the_same_cart(changed, saved_as):
    written = row(moola_webhook_payload=JOSE, fluid_order_id=9001)

    cart = cart_in(exported(written | changed, **saved_as))

    assert cart == cart_in(exported(written))
    assert (cart.payment.payer_name, cart.order_id, cart.saved) == ("José Ñ", 700100, "all")


@pytest.mark.parametrize(
    "body",
    [
        json.loads(synced("c", 700100).body),
        {"resource": "order", "order": {"id": 1, "shipping_address": ADDRESS}},
        {"id": 1, "ship_to": ADDRESS},
    ],
)
def test_the_address_is_found_in_each_form_of_fluids_body(body):
    [order] = cart_in(exported(row(fluid_webhook_payload=json.dumps(body)))).others

    assert (order.address.city, order.fluid_order_id) == ("Sampleton", "fluid-c")


@pytest.mark.parametrize(
    ("status", "columns", "saved"),
    [
        ("matched", {}, "nothing"),
        ("recording", {}, "perhaps"),
        ("failed", {"bydesign_recording_attempts": 0}, "perhaps"),
        ("matched", {"bydesign_recording_attempts": 1}, "perhaps"),
        ("kyc_pending", {"bydesign_recording_attempts": 2}, "perhaps"),
        ("pending", {"recorded_at": "2026-03-02 12:00:00"}, "perhaps"),
        ("kyc_declined", {"matched_at": "2026-03-02 12:00:00"}, "perhaps"),
        ("matched", {"matched_at": "2026-03-02 12:00:00"}, "nothing"),
        ("matched", {"last_error": "Net::ReadTimeout"}, "perhaps"),
    ],
)
def test_any_trace_of_a_try_means_that_it_may_be_saved(status, columns, saved):
    assert cart_in(exported(row("c", status, **columns))).saved == saved


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"status": 7}, "status: expected 0 to 6"),
        ({"bydesign_order_id": "7.001E+5"}, "bydesign_order_id: a spreadsheet has rounded it"),
        ({"bydesign_order_id": "ORD-1"}, "bydesign_order_id: it is not a whole number"),
        ({"bydesign_order_id": None, "status": 3}, "bydesign_order_id: it is empty"),
        ({"payment_details": None, "status": 3}, "payment_details: it is empty"),
        ({"cart_token": "7", "invoice_number": "NULF-CT:007"}, "cart_token: it differs"),
        ({"invoice_number": "OTHER:c"}, "MOOLA_INVOICE_PREFIX"),
        ({"updated_at": "3/2/2026 12:01"}, "updated_at: expected a time"),
        ({"updated_at": "01:02.1"}, "updated_at: expected a time"),
        ({"payment_details": '[{"id"=>"A"}]'}, "payment_details: it is not valid JSON"),
        ({"payment_details": json.dumps([line("A", "1,5")])}, r"payment_details\[0\].amount"),
        ({"payment_details": '[{"amount": "1"}]'}, r"payment_details\[0\].id: it is missing"),
        ({"card_details": "[1]"}, "card_details is not a JSON object"),
        ({"fluid_webhook_payload": '"x"'}, "fluid_webhook_payload is not a JSON object"),
        ({"moola_webhook_payload": JOSE.replace("José", "??")}, "has lost letters"),
    ],
)
def test_a_bad_row_is_named_with_its_cause(changed, message):
    file = exported(row("good"), row("c", "matched") | changed, row("last"))

    with pytest.raises(UnusableError, match=rf"line 3 \(cart '\w+'\): .*{message}") as raised:
        check_file(load_settings({}), file, lambda *_: None)

    assert "Pat" not in str(raised.value)


def test_a_file_that_was_cut_off_anywhere_in_a_row_is_refused():
    whole = exported(row("a"), row("b")).getvalue()
    second_row = whole.index(b"\nb,") + 1

    for end in range(second_row + 1, whole.rindex(b","), 7):
        with pytest.raises(UnusableError, match="line 3"):
            check_file(load_settings({}), io.BytesIO(whole[:end]), lambda *_: None)


def test_a_line_that_only_the_last_webhook_has_may_be_saved_too():
    cart = cart_in(exported(row("c", "failed", line("A"), line("B"), payment_details="[]")))

    assert [it.id for it in cart.lines] == ["A", "B"]
