import json
import os
from datetime import UTC, datetime
from functools import reduce

import pytest
from hypothesis import given
from hypothesis import strategies as st

from paystream.errors import RefusedError, SetupError, SignatureError, UnusableError
from paystream.providers import tcn
from paystream.providers.mercadopago.orders import QrOrder
from paystream.providers.mercadopago.owners import Owners
from paystream.providers.mercadopago.webhook import signers
from paystream.settings import load_settings
from paystream.vending.machine_list import read_machines
from paystream.vending.model import Sale, follow, parts_of, reference_of
from paystream.webhooks.source import Delivery, hex_hmac

ORDER = "ORD01KC7T2M9XW4HB6RZ3NQ8VD5FA"
REQUEST = "5d1c7e90-3b42-4f6a-9c18-a27e04b6d3f1"
STAMP = 1773064990412
SECRETS = {"a": [b"other"], "b": [b"newer", b"example-secret"]}
NOW = datetime(2026, 3, 9, tzinfo=UTC)


def who_signed(signature, request_id=REQUEST, tolerance=None, late=0):
    headers = {b"x-signature": signature.encode(), b"x-request-id": request_id.encode()}
    delivery = Delivery("", b"", (STAMP + late * 1000) * 1000, query=f"data.id={ORDER}".encode())
    return signers(SECRETS, headers, delivery, tolerance)


def signature(manifest, stamp=STAMP):
    return f"ts={stamp}, v1={hex_hmac(b'example-secret', f'{manifest}ts:{stamp};'.encode())}"


def test_a_known_signature_names_its_owner():
    digest = "cb3172664154944fa196f3bd2c887f4424107c44c776be52457fba8cbc739183"
    assert who_signed(f"ts={STAMP},v1={digest}") == ("b",)


@pytest.mark.parametrize("order_id", [ORDER, ORDER.lower()])
@pytest.mark.parametrize("stamp", [STAMP, STAMP // 1000])
def test_either_case_and_either_unit_of_time_verifies(order_id, stamp):
    signed = signature(f"id:{order_id};request-id:{REQUEST};", stamp)
    assert who_signed(signed, tolerance=60) == who_signed(signed, late=9999) == ("b",)
    with pytest.raises(SignatureError, match="60 s"):
        who_signed(signed, tolerance=60, late=62)


def test_a_missing_request_id_drops_its_pair():
    assert who_signed(signature(f"id:{ORDER};"), "") == ("b",)


@pytest.mark.parametrize("header", ["", f"ts={STAMP},v1=é", "ts=²,v1=a", signature("id:other;")])
def test_a_bad_signature_is_only_ever_a_signature_error(header):
    with pytest.raises(SignatureError):
        who_signed(header)


def test_tenants_come_from_a_file_that_can_change(tmp_path):
    file = tmp_path / "tenants.json"
    file.write_text(json.dumps({"t/1": {"accessToken": "one"}}), "utf-8-sig")
    values = {"MERCADOPAGO_TENANTS_FILE": str(file), "BALLBOX_MERCADOPAGO_ACCESS_TOKEN": "ours"}
    owners = Owners(load_settings(values))
    assert owners.resolve("BALLBOX", "ballbox-default").access_token == "ours"
    assert "one" not in repr(owners.resolve("TENANT", "t/1")).replace("None", "")
    for mode, key in (("TENANT", "t/2"), ("BALLBOX", "t/1"), ("TENANT", "ballbox-default")):
        with pytest.raises(RefusedError):
            owners.resolve(mode, key)
    for number, text in enumerate(('{"t/2": {"access_token": "two", "currency": "clp"}}', "{")):
        file.write_text(text)
        os.utime(file, (number, number))
        assert owners.resolve("TENANT", "t/2").currency == "CLP"
    with pytest.raises(SetupError, match="MERCADOPAGO_TENANTS_FILE"):
        Owners(load_settings(values))


ID_PIECES = st.lists(st.sampled_from(["-txn_", "-txn", "_", "a", "7" * 12, ":", "é"])).map("".join)


@given(ID_PIECES, ID_PIECES)
def test_a_reference_is_refused_or_gives_back_its_parts(machine, trade):
    try:
        reference = reference_of(machine, trade)
    except UnusableError:
        return
    assert (parts_of(reference), len(reference) <= 64) == ((machine, trade), True)


@given(
    st.lists(
        st.sampled_from(
            [("created", 0), ("processed", 0), ("processed", 30), ("refunded", 100), ("expired", 0)]
        ),
        min_size=1,
    )
)
def test_looks_in_any_order_never_undo_a_payment_or_a_refund(looks):
    sale = Sale(
        **dict.fromkeys(("id", "machine_id", "txn_id", "reference", "owner_key", "pos_id"), "x"),
        **dict.fromkeys(("created_at", "cancel_at"), NOW),
        source="tcn",
        owner_mode="TENANT",
        amount_minor=100,
        currency="ARS",
    )
    orders = [QrOrder("O", status, "x", 100, "ARS", refunded) for status, refunded in looks]
    end = reduce(lambda it, order: follow(it, order, NOW), orders, sale)
    ranked = {"refunded": "REFUNDED", "processed": "APPROVED", "expired": "EXPIRED"}
    seen = {status for status, _ in looks}
    assert end.status == next((ranked[it] for it in ranked if it in seen), "CREATED")
    assert end.refunded_minor == max(refunded for _, refunded in looks)


@given(st.binary(max_size=40) | st.text('{}"=&%:,0aF', max_size=30).map(str.encode))
def test_any_bytes_from_a_machine_are_read_or_refused(body):
    try:
        request = tcn.read_request(body)
    except UnusableError:
        return
    assert tcn.result_of(request) == "unknown"


LISTED = {
    "m1": {
        "payment_owner_mode": "TENANT",
        "payment_owner_key": "tenant/peñarol",
        "prices": {"1": "4350.50", "2": "20"},
    }
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "id,payment_owner_mode,payment_owner_key,slot,price\nm1,TENANT,tenant/peñarol,1,4350.50\n"
        "m1,TENANT,tenant/peñarol,2,20",
        "sep=;\r\nMachine ID;Owner Mode;Owner Key;Notes;Slot;Price\r\n"
        "m1;tenant;tenant/peñarol ;x;01;4.350,50\r\n;;;;;\r\nm1;Tenant;tenant/peñarol;;2;20;\r\n",
        'id\townerMode\townerKey\tslotNo\tprice\rm1\tTENANT\ttenant/peñarol\t1\t"$4,350.50"\r'
        "m1\tTENANT\ttenant/peñarol\t2\t20\r",
    ],
)
def test_a_machine_list_as_spreadsheets_save_it(text, encoding):
    assert read_machines(text.encode(encoding)) == LISTED


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("m,TENANT,k,1,4.350", "line 2: the price 4.350 is ambiguous"),
        ("m,TENANT,k,1,43,50", "more cells"),
        ("m,TENANT,k,1,5\nm,TENANT,k,01,6", "line 3: an earlier line gives this slot"),
        ("m,TENANT,k,1,5\nm,TENANT,j,2,6", "another payment_owner_key"),
        ("m,CLUB,k,,", "BALLBOX or TENANT"),
        ("m,TENANT,k,1,", "go together"),
        ("", "no machine"),
    ],
)
def test_a_doubtful_machine_list_is_refused_by_line(rows, cause):
    with pytest.raises(UnusableError, match=cause):
        read_machines(f"id,owner_mode,owner_key,slot,price\n{rows}".encode())
