from contextlib import suppress
from hashlib import sha256
from io import BytesIO
from types import SimpleNamespace

import msgspec
import pytest
from fastavro import schemaless_writer
from fastavro.schema import to_parsing_canonical_form
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from ops.sandbox.webhooks import card, line, p2m
from paystream.carts.fold import fold_cart
from schemas import events
from schemas.codec import BUILT_IN, UndecodableError
from schemas.compiled import compile_reader, compile_writer
from schemas.events import Cart, MoolaPayment
from schemas.versions import VERSIONS
from tests.support.events import RELEASED, event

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


def values_of(schema, named):
    if isinstance(schema, list):
        return st.none() | values_of(schema[1], named)
    schema = named.get(schema, {"type": schema}) if isinstance(schema, str) else schema
    named[schema.get("name")] = schema
    match schema["type"]:
        case "record":
            fields = {f["name"]: values_of(f["type"], named) for f in schema["fields"]}
            return st.builds(SimpleNamespace, **fields)
        case "array":
            return st.lists(values_of(schema["items"], named), max_size=2)
        case "enum":
            return st.sampled_from(schema["symbols"])
    return {
        "string": st.text() | st.just("é" * 200),
        "bytes": st.binary(max_size=70),
        "long": st.integers(-(2**63), 2**63 - 1),
        "int": st.integers(-(2**31), 2**31 - 1),
        "boolean": st.booleans(),
    }[schema["type"]]


def plain(value):
    if isinstance(value, SimpleNamespace):
        return {name: plain(item) for name, item in vars(value).items()}
    return [plain(item) for item in value] if isinstance(value, list) else value


@pytest.mark.parametrize("version", VERSIONS, ids=lambda v: f"{v.record}.v{v.version}")
def test_the_compiled_codec_agrees_with_fastavro(version):
    write, read = compile_writer(version.schema), compile_reader(version.schema)

    @settings(max_examples=40)
    @given(values_of(version.schema, {}))
    def agree(value):
        ours, theirs = bytearray(), BytesIO()
        write(value, ours)
        schemaless_writer(theirs, version.schema, plain(value))
        assert ours == theirs.getvalue()
        assert read(bytes(ours), 0) == (plain(value), len(ours))

    agree()


def test_an_array_in_sized_blocks_is_read():
    numbers = {"name": "numbers", "type": {"type": "array", "items": "long"}}
    read = compile_reader({"type": "record", "name": "R", "fields": [numbers]})
    assert read(bytes([3, 4, 2, 4, 2, 6, 0]), 0) == ({"numbers": [1, 2, 3]}, 7)


def test_every_truncation_is_refused():
    payment = BUILT_IN.encode(event(p2m("c", line("L"))))
    for size in range(len(payment)):
        with pytest.raises(UndecodableError):
            BUILT_IN.decode(MoolaPayment, payment[:size])
