import json
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from ops.sandbox.webhooks import (
    FLUID_PATH,
    MOOLA_PATH,
    Webhook,
    card,
    checkout,
    line,
    p2m,
    synced,
)
from paystream.errors import UnusableError
from paystream.webhooks.body import without_credentials
from schemas.codec import BUILT_IN
from schemas.topics import UNHANDLED
from tests.support.events import event, parse

EXAMPLES = Path(__file__).parents[2] / "examples"
SAMPLES = [
    Webhook(FLUID_PATH if "fluid" in file.name else MOOLA_PATH, file.read_bytes())
    for file in sorted(EXAMPLES.glob("*.json"))
]


def facts(webhook, charset=None):
    return replace(parse(webhook, 1, charset).event, event_id="-", raw_body=b"")


def rewritten(webhook, change):
    return webhook._replace(body=json.dumps(change(json.loads(webhook.body))).encode())


def with_keys(case):
    def change(value):
        if isinstance(value, dict):
            return {case(key): change(item) for key, item in value.items()}
        return [change(item) for item in value] if isinstance(value, list) else value

    return change


def camel(key):
    first, *rest = key.split("_")
    return first + "".join(word.title() for word in rest)


@pytest.mark.parametrize("sample", SAMPLES)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_a_marked_encoding_reads_the_same(sample, encoding):
    assert facts(sample._replace(body=sample.body.decode().encode(encoding))) == facts(sample)


def test_a_legacy_code_page_needs_its_name():
    sample = SAMPLES[0]
    legacy = sample._replace(body=sample.body.decode().encode("cp1252"))
    assert facts(legacy, "windows-1252") == facts(sample)
    with pytest.raises(UnusableError, match="charset"):
        parse(legacy)


@pytest.mark.parametrize("sample", SAMPLES)
@pytest.mark.parametrize("case", [str.upper, str.lower, camel])
def test_the_case_of_keys_does_not_matter(sample, case):
    assert facts(rewritten(sample, with_keys(case))) == facts(sample)


def test_numbers_strings_case_and_extra_fields():
    plain = p2m("c", line("7", "64.50"))
    other = p2m(
        "c",
        {"id": 7, "type": "UWallet", "status": " SUCCESS ", "amount": 64.5, "currency": "usd"},
        kyc=None,
        kyc_status="approve",
        completed_at=1772452800000,
        surprise={"a": [1]},
    )
    assert facts(other) == facts(plain)


def test_a_resend_has_the_same_id_however_it_is_laid_out():
    original = p2m("c", line("L"))
    reordered = rewritten(original, lambda body: dict(reversed(body.items())))
    assert event(reordered).event_id == event(original).event_id
    assert event(p2m("c", line("L", "1.00"))).event_id != event(original).event_id

    order = synced("c", 1)
    restamped = rewritten(order, lambda body: body | {"timestamp": "2027-01-01T00:00:00Z"})
    assert event(restamped).event_id == event(order).event_id


@pytest.mark.parametrize("name", ["external_id_synced", "external_id_updated"])
def test_fluid_under_both_names_wrapped_or_flat(name):
    wrapped = synced("c", 700100)
    wrapped = wrapped._replace(body=wrapped.body.replace(b"external_id_synced", name.encode()))
    flat = rewritten(wrapped, lambda body: body["payload"])
    assert facts(flat) == facts(wrapped)
    assert (facts(flat).bydesign_order_id, facts(flat).address.city) == (700100, "Sampleton")


def test_fluid_fallback_fields():
    address = {"first_name": "Pat", "last_name": "Example", "subdivision_code": "ON"}
    found = event(synced("c", "", id=None, order_id=9001, ship_to={}, shipping_address=address))
    assert (found.fluid_order_id, found.bydesign_order_id) == ("9001", None)
    assert (found.address.name, found.address.state) == ("Pat Example", "ON")


@pytest.mark.parametrize("written", ["3/2031", "03/2031", "03/31"])
def test_expiry_forms(written):
    assert event(card("c", "L", expiry_date=written)).expiry_mmyy == "0331"


@pytest.mark.parametrize(
    "webhook",
    [
        p2m("c", type="refund"),
        p2m("c", transaction_type="p2b"),
        p2m("c", invoice_number="OTHER:c"),
        Webhook(FLUID_PATH, b'{"resource": "droplet", "event": "installed"}'),
    ],
)
def test_other_kinds_are_kept_as_unhandled(webhook):
    publication = parse(webhook)
    assert (publication.topic, publication.event.raw_body) == (UNHANDLED, webhook.body)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_credentials_in_a_body_are_not_kept(encoding):
    body = {
        "event": "installed",
        "company": {
            "authentication_token": 's3"cret',
            "token": "t",
            "cardNumber": 4111,
            "CVV": "1",
        },
        "cart_token": "kept",
    }
    kept = event(Webhook(FLUID_PATH, json.dumps(body).encode(encoding))).raw_body
    assert set(json.loads(kept)["company"].values()) == {"[redacted]"}
    assert json.loads(kept)["cart_token"] == "kept"


@given(
    st.sampled_from(["", "x", "access_", "shopping-cart_"]),
    st.sampled_from(["token", "api_key", "apiKey", "secret", "password", "cvv", "cvc"])
    | st.sampled_from(["card_number", "cardNumber"]),
    st.sampled_from([str, str.upper, str.title]),
    st.text(" \t\r\n", max_size=2),
)
def test_a_lone_credential_is_found_however_its_key_is_written(prefix, name, case, gap):
    body = f'{{"cart_token":"kept","{case(prefix + name)}"{gap}:{gap}"hidden"}}'.encode()
    assert without_credentials(body) == body.replace(b"hidden", b"[redacted]")


@pytest.mark.parametrize(
    ("webhook", "cause"),
    [
        (Webhook(MOOLA_PATH, b"hello"), "not valid JSON"),
        (Webhook(MOOLA_PATH, b""), "not valid JSON"),
        (Webhook(MOOLA_PATH, b"[]"), "not a JSON object"),
        (Webhook(MOOLA_PATH, b'{"a":' * 33 + b"1" + b"}" * 33), "nested more than 32"),
        (Webhook(MOOLA_PATH, b"[" * 500_000), "nested more than 32"),
        (Webhook(MOOLA_PATH, b'{"a": 1e99999999999999999999}'), "out of range"),
        (p2m("c", line("L", "abc")), r"payment_details\[0\].amount"),
        (p2m("c", line("L", float("nan"))), "not valid JSON"),
        (p2m("c", line("L", True)), "not a decimal"),
        (p2m("c", line("L", "1.005")), "too many decimals"),
        (p2m("c", line("")), r"payment_details\[0\].id: it is missing"),
        (p2m("c", line("L"), line("L", "1.00")), "same id"),
        (p2m("c", *(line(str(n)) for n in range(101))), "more than 100"),
        (p2m("c", from_account_name="Pat\0"), "from_account_name: it contains a NUL"),
        (p2m("c", from_account_name="Pat\ud800"), "lone surrogate"),
        (p2m("c", from_account_name="\udc00Pat"), "lone surrogate"),
        (p2m("c", kyc_status="DECLINE"), "given twice"),
        (p2m(""), "cart token"),
        (p2m("a\nb"), "cart token"),
        (card("c", "L", card_number_last4="4111111111111111"), "four digits"),
        (synced("c", "abc"), "external_id"),
        (synced("c", "12.5"), "external_id"),
        (synced("c", "9" * 30), "external_id"),
        (synced(None, 1, id=None), "neither a cart_token nor an id"),
        (checkout("c", 1, cart_token="other"), "differs"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_unusable_bodies_name_their_cause_and_quote_no_value(webhook, cause):
    with pytest.raises(UnusableError, match=cause) as raised:
        parse(webhook)
    assert not any(value in str(raised.value) for value in ("Pat", "4111", "2031"))


def test_nesting_up_to_the_limit_is_fine():
    deep = json.loads("[" * 31 + "]" * 31)
    assert event(p2m("c", line("L"), extra=deep)).cart_token == "c"


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=3),
    max_leaves=4,
)


def places(value):
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield value, key
            yield from places(value[key])


@settings(max_examples=600)
@given(st.sampled_from(SAMPLES), JSON, st.data())
def test_any_value_in_any_field_is_typed_or_refused(sample, value, data):
    body = json.loads(sample.body)
    parent, key = data.draw(st.sampled_from(list(places(body))))
    parent[key] = value
    try:
        typed = event(sample._replace(body=json.dumps(body).encode()))
    except UnusableError:
        return
    assert BUILT_IN.decode(type(typed), BUILT_IN.encode(typed)) == typed


def test_a_mask_that_is_posted_again_is_not_taken_for_a_name():
    with pytest.raises(UnusableError, match="from_account_name: it holds a mask"):
        parse(p2m("c", line("A"), from_account_name="[redacted]"))
