"""A mask is never taken for data."""

import json
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from paystream.errors import UnusableError
from paystream.operating.corrections import correct
from paystream.privacy import MASK, initials, masked_text, refuse_masks

LINES = [{"id": "A", "amount": "1,5", "note": "one"}, {"id": "B", "amount": "2,5", "note": "two"}]
BODY = {"name": "Pat Example", "pin": 1234, "phones": ["1", "2"], "lines": LINES}

_values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.text(max_size=5),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["id", "amount", "name", "é", 'a"b']), inner, max_size=3)
    ),
    max_leaves=12,
)


def mended(edit, body=BODY):
    shown = json.loads(masked_text(json.dumps(body)))
    edit(shown)
    correction = correct(json.dumps(body), json.dumps(shown, indent=2, sort_keys=True))
    return json.loads(correction.body), correction.fields


@settings(max_examples=50)
@given(_values)
def test_a_body_that_is_only_laid_out_anew_comes_back_whole(value):
    assert mended(lambda _: None, {"it": value}) == ({"it": value}, [])


def test_masks_get_their_values_back_and_only_the_edits_are_named():
    def edit(body):
        body["lines"][0]["amount"], body["lines"][1]["amount"] = "1.5", "2.5"

    whole, fields = mended(edit)
    lines = [line | {"amount": line["amount"].replace(",", ".")} for line in LINES]
    assert (whole, fields) == (BODY | {"lines": lines}, ["lines[0].amount", "lines[1].amount"])


@pytest.mark.parametrize(
    ("edit", "notes"),
    [
        (lambda lines: lines.reverse(), ["two", "one"]),
        (lambda lines: lines.pop(0), ["two"]),
        (lambda lines: lines[0].update(id="C"), ["one", "two"]),
        (lambda lines: lines.insert(0, {"id": "C", "note": "new"}), ["new", "one", "two"]),
    ],
)
def test_an_item_keeps_its_own_values_wherever_it_is_moved(edit, notes):
    whole, _ = mended(lambda body: edit(body["lines"]))
    assert [line["note"] for line in whole["lines"]] == notes


@pytest.mark.parametrize(
    ("edit", "field"),
    [
        (lambda body: body.update(holder=body.pop("name")), "holder"),
        (lambda body: body.update(status=MASK), "status"),
        (lambda body: body.update(name=f"Dr {MASK}"), "name"),
        (lambda body: body.update(name="[REDACTED]"), "name"),
        (lambda body: body.update(name=initials("Pat Example")), "name"),
        (lambda body: body.update(lines=MASK), "lines"),
        (lambda body: body["phones"].pop(), "phones[0]"),
        (lambda body: body["lines"][0].update(id="B"), "lines[0].note"),
        (lambda body: body["lines"].append({"id": "C", "note": MASK}), "lines[2].note"),
        (lambda body: body.update({MASK: 1}), "the body"),
    ],
)
def test_any_other_mask_is_refused_by_its_field(edit, field):
    with pytest.raises(UnusableError, match=f"^{re.escape(field)}: ") as refusal:
        mended(edit)
    assert "Pat" not in str(refusal.value)


@pytest.mark.parametrize(
    "broken",
    ['{"id": "A" "name": "Pat",}', '{"id": "A", "name": "Pat"', '{"id": "A", "name": "Pat"} x'],
)
def test_broken_json_can_be_mended(broken):
    assert json.loads(correct(broken, f'{{"id": "A", "name": "{MASK}"}}').body)["name"] == "Pat"


@pytest.mark.parametrize(
    "broken",
    [
        '{"name": "Pat Exa',
        '{"name": Pat Example}',
        '{"name": "Pat", "name": "Kim"}',
        '{"name": "Jos\\xe9"}',
        "[" * 100_000,
    ],
    ids=["cut off", "unquoted", "twice", "not text", "deep"],
)
def test_a_value_that_is_itself_broken_is_not_guessed(broken):
    with pytest.raises(UnusableError, match=r"^name: "):
        correct(broken, f'{{"name": "{MASK}"}}')


def test_a_mask_outside_json_is_refused():
    with pytest.raises(UnusableError, match="mask"):
        correct("name=Pat&id=1", f"name={MASK}&id=2")


@pytest.mark.parametrize("mask", [MASK, "P… E…", "P... E...", f"Mr {MASK.upper()}"])
def test_input_that_holds_a_mask_is_named(mask):
    refuse_masks({"note": "Wait… it came", "name": "P. Example", "items": [1, None]})
    with pytest.raises(UnusableError, match=r"^a\[1\].name: "):
        refuse_masks({"a": [{}, {"name": mask}]})
