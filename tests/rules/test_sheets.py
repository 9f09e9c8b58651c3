"""A table gives the same rows however a spreadsheet saved it, or a message that says why not."""

import csv
import io

import pytest
from hypothesis import given
from hypothesis import strategies as st

from paystream.errors import UnusableError
from paystream.sheets import read_rows, unrounded, whole_number

COLUMNS = {"cart_token": None, "note": "notes?", "absent": None}


def rows_of(data):
    return list(read_rows(io.BytesIO(data), COLUMNS, ["cart_token", "note"]))


CELL = st.text('ab é,;"\t\n{}|', max_size=8).map(lambda text: f"x{text}y")


@given(
    st.lists(st.tuples(CELL, CELL), max_size=5),
    st.sampled_from(",;\t|"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]),
    st.sampled_from(["\n", "\r\n"]),
    st.sampled_from(["", "sep={}\n", "Carts, March\n\n"]),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_any_way_of_saving_gives_the_same_cells(rows, delimiter, encoding, end, above, quoting):
    text = io.StringIO(newline="")
    text.write(above.format(delimiter))
    writer = csv.writer(text, delimiter=delimiter, lineterminator=end, quoting=quoting)
    writer.writerows([("", "NOTES", "Cart Token"), *(("1", b, a) for a, b in rows), ("", "", "")])

    found = rows_of(text.getvalue().encode(encoding))

    assert [row.cells for row in found] == [{"cart_token": a, "note": b} for a, b in rows]


def test_a_row_is_named_by_the_line_on_which_it_begins():
    found = rows_of(b'Title\ncart_token,note\n="007","two\nlines"\n\ncart_token,note\nb\n')

    assert [(row.line, row.cells["cart_token"], row.is_short) for row in found] == [
        (3, "007", False),
        (7, "b", True),
    ]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "it is empty"),
        (b"PK\x03\x04rest", "save it as CSV UTF-8"),
        (b"cart_token,other\n", "needs a column named note"),
        (b"cart_token,note,notes\n", "more than one column named note"),
        (b"cart_token,note\na,b,c\n", "line 2: it has more cells"),
        ("cart_token,note\na,é\n".encode() + b"b,\xe9\n", "line 3: it is not UTF-8"),
        ("cart_token,note\na,b".encode("utf-16")[:-1], "not valid utf-16"),
        pytest.param(b"cart_token,note\n" + b"a" * (5 << 20), "over 4 MiB", id="long"),
    ],
)
def test_a_file_that_cannot_be_read_says_why(data, message):
    with pytest.raises(UnusableError, match=message):
        rows_of(data)


def test_numbers_are_read_as_spreadsheets_show_them_unless_digits_are_lost():
    assert {whole_number("id", it) for it in ("700100", "700100.0", "700,100", "700 100,00")} == {
        700100
    }
    for read in (whole_number, unrounded):
        with pytest.raises(UnusableError, match="id: a spreadsheet has rounded it"):
            read("id", "1.23457E+15")
    for odd in ("7.5", "700.100", "-1", ""):
        with pytest.raises(UnusableError, match="not a whole number"):
            whole_number("id", odd)
