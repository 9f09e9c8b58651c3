"""A list of machines as a spreadsheet saves it: a row for each machine, or for each slot."""

import io
import re
from typing import Any

from paystream.errors import UnusableError
from paystream.sheets import read_rows, unrounded
from paystream.vending.model import slot_name

MAX_BYTES = 16 << 20

_COLUMNS = {
    "id": r"(vending)?(machine)?id|machine",
    "payment_owner_mode": r"(payment)?ownermode",
    "payment_owner_key": r"(payment)?ownerkey",
    "payment_external_pos_id": r"(payment)?(external)?pos(id)?",
    "slot": r"slot(no)?",
    "price": r"price",
}
_REQUIRED = ("id", "payment_owner_mode", "payment_owner_key")
_GROUPED = re.compile(r"[0-9]{1,3}(?:([.,' \xa0])[0-9]{3})+(?!\1)[.,]([0-9]{1,2})")


def read_machines(data: bytes) -> dict[str, dict[str, Any]]:
    """What `register` takes, by machine id."""
    if len(data) > MAX_BYTES:
        raise UnusableError(f"it is over {MAX_BYTES >> 20} MiB")
    machines: dict[str, dict[str, Any]] = {}
    for number, row, _ in read_rows(io.BytesIO(data), _COLUMNS, _REQUIRED):
        if ("slot" in row) != ("price" in row):
            raise UnusableError("the columns slot and price go together; a price is in major units")
        try:
            _add(machines, row)
        except UnusableError as error:
            raise UnusableError(f"line {number}: {error}") from None
    if not machines:
        raise UnusableError("it lists no machine")
    return machines


def _add(machines: dict[str, dict[str, Any]], row: dict[str, str]) -> None:
    if missing := [name for name in _REQUIRED if not row[name]]:
        raise UnusableError(f"{missing[0]} is empty")
    for name in ("id", "payment_external_pos_id"):
        unrounded(name, row.get(name, ""))
    row["payment_owner_mode"] = row["payment_owner_mode"].upper()
    if row["payment_owner_mode"] not in ("BALLBOX", "TENANT"):
        raise UnusableError("the owner mode is BALLBOX or TENANT")
    machine = machines.setdefault(row.pop("id"), {"prices": {}} if "price" in row else {})
    slot, price = row.pop("slot", "").removesuffix(".0"), row.pop("price", "")
    for name, value in row.items():
        if machine.setdefault(name, value or None) != (value or None):
            raise UnusableError(f"an earlier line gives this machine another {name}")
    if bool(slot) != bool(price):
        raise UnusableError("a slot and a price go together")
    if slot and machine["prices"].setdefault(slot_name(slot), _plain(price)) != _plain(price):
        raise UnusableError("an earlier line gives this slot another price")


def _plain(price: str) -> str:
    """With a decimal point, and no grouping."""
    price = price.removeprefix("$").strip()
    if grouped := _GROUPED.fullmatch(price):
        return re.sub("[^0-9]", "", price[: grouped.start(2)]) + "." + grouped[2]
    if re.fullmatch(r"[0-9]{1,3}[.,][0-9]{3}", price):
        raise UnusableError(f"the price {price} is ambiguous; write it as 4350 or 4350.00")
    return price.replace(",", ".") if re.fullmatch(r"[0-9]+,[0-9]{1,2}", price) else price
