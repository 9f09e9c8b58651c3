import json
from contextlib import suppress
from hashlib import sha256
from pathlib import Path

import msgspec
import pytest
from fastavro.schema import to_parsing_canonical_form
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from ops.sandbox.webhooks import card, line, p2m
from paystream.carts.fold import fold_cart
from schemas import events
from schemas.codec import BUILT_IN, UndecodableError
from schemas.events import Cart, MoolaPayment
from schemas.versions import VERSIONS
from tests.support.events import event

RELEASED = json.loads((Path(__file__).parents[1] / "released" / "records.json").read_text())
CART = BUILT_IN.encode(fold_cart("c", [event(p2m("c", line("L")), 1), event(card("c", "L"), 2)]))


@pytest.mark.parametrize("version", VERSIONS, ids=lambda v: f"{v.record}.v{v.version}")
def test_every_released_version_is_unchanged_and_still_read(version):
    released = RELEASED[str(version.id)]
    canonical = to_parsing_canonical_form(version.schema)
    assert sha256(canonical.encode()).hexdigest() == released["schema_sha256"]
    kind = getattr(events, version.record)
    decoded = BUILT_IN.decode(kind, bytes.fromhex(released["bytes"]))
    assert decoded == msgspec.convert(released["value"], kind)


def test_no_released_version_was_dropped():
    assert set(RELEASED) == {str(version.id) for version in VERSIONS}


@pytest.mark.parametrize("version", VERSIONS, ids=lambda v: f"{v.record}.v{v.version}")
def test_every_field_is_documented_and_typed(version):
    fields = version.schema["fields"]
    assert all(field["doc"] for field in fields)
    assert {f["name"] for f in fields} <= set(getattr(events, version.record).__struct_fields__)


@settings(max_examples=500)
@given(st.integers(0, len(CART)), st.binary(max_size=12), st.integers(0, 12))
def test_damaged_bytes_raise_only_undecodable(at, inserted, removed):
    with suppress(UndecodableError):
        assert isinstance(BUILT_IN.decode(Cart, CART[:at] + inserted + CART[at + removed :]), Cart)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (None, "not Avro"),
        (b'{"json": true}', "not Avro"),
        (b"\0\0\0\0\x07abc", "unknown Avro schema id 7"),
        (CART, "not an Avro MoolaPayment"),
        (BUILT_IN.encode(event(p2m("c"))) + b"x", "stray bytes"),
        (BUILT_IN.encode(replace(event(p2m("c")), cart_token="a\0b")), "cart_token"),
    ],
)
def test_the_cause_is_named(data, cause):
    with pytest.raises(UndecodableError, match=cause):
        BUILT_IN.decode(MoolaPayment, data)
