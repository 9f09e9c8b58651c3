"""A row of the Rails droplet's `moola_payments`, as the events that would have led to it."""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, Literal, TypeVar

from msgspec.structs import replace

from paystream.carts.plan import Status
from paystream.errors import BadTimeError, UnusableError
from paystream.ids import stable_id
from paystream.providers import fluid, moola
from paystream.sheets import Row, unrounded, whole_number
from paystream.times import to_micros
from paystream.typed_times import parse_time
from paystream.webhooks.body import exact_json, read_json
from paystream.webhooks.fields import Fields, checked_id
from paystream.webhooks.source import Delivery
from schemas.events import FluidEvent, Inbound, MoolaCard, MoolaPayment, PaymentLine

E = TypeVar("E", bound=Inbound)

STATUSES: tuple[Status, ...] = (
    *("pending", "matched", "recording", "recorded", "failed", "kyc_pending", "kyc_declined"),
)
"""In the order of their numbers."""
REQUIRED = (
    *("cart_token", "invoice_number", "status", "kyc_status", "fluid_order_id"),
    *("bydesign_order_id", "payment_details", "card_details", "moola_webhook_payload"),
    *("fluid_webhook_payload", "bydesign_recording_attempts", "order_posted_at"),
    *("created_at", "updated_at"),
)
COLUMNS = dict.fromkeys(
    (*REQUIRED, "moola_transaction_id", "last_error", "matched_at", "recorded_at")
)
HANDED_BACK = "saved by Paystream"
"""The `last_error` that docs/switching.md gives a cart of ours on the way back."""

_ID_PREFIX = "imported-"
_NULLS = ("NULL", "null", "\\N")
_KYC_BY_STATUS = {"kyc_pending": "REVIEW", "kyc_declined": "DECLINE"}
_YEAR_FIRST = re.compile(r"[0-9]{4}[-/.][0-9]{1,2}[-/.][0-9]{1,2}[ T][0-9]{1,2}:")
_SIDE_FIELDS = (
    *("order_reference", "client_uuid", "autoship_reference", "from_account_name", "completed_at"),
)
_CARD_FIELDS = ("card_number_last4", "expiry_date", "payment_instrument_uuid", "parent_reference")
_ORDER_IDS = ("id", "order_id", "cart_token", "external_id")


@dataclass(frozen=True)
class RailsCart:
    token: str
    status: Status
    saved: Literal["all", "perhaps", "nothing", "by us"]
    """What the droplet has put in ByDesign. It keeps no receipt for a single line."""
    was_recorded: bool
    """Also where a stale write has put its status back."""
    is_posted: bool
    created_at: int
    updated_at: int
    order_id: int | None
    lines: tuple[PaymentLine, ...]
    """As the droplet would have saved them."""
    payment: MoolaPayment | None
    """Its id also stands for how far the droplet had got."""
    others: tuple[MoolaCard | FluidEvent, ...]

    @property
    def events(self) -> tuple[MoolaPayment | MoolaCard | FluidEvent, ...]:
        return (self.payment, *self.others) if self.payment else self.others


def is_imported(event: Inbound) -> bool:
    return event.event_id.startswith(_ID_PREFIX)


@dataclass(frozen=True)
class RowReader:
    invoice_prefix: str
    default_currency: str
    now: datetime

    def cart_in(self, row: Row) -> RailsCart:
        """Raises UnusableError, which names the column and quotes no personal data."""
        if row.is_short:
            raise UnusableError("it has fewer cells than the header, as in a file that was cut off")
        cells = dict.fromkeys(COLUMNS, "") | {k: v for k, v in row.cells.items() if v not in _NULLS}
        token, status = self._token(cells), _status(cells["status"])
        order_id, attempts = _number(cells, "bydesign_order_id"), _attempts(cells)
        saved = _what_was_saved(status, attempts, order_id, cells)
        if saved in ("all", "perhaps") and not order_id:
            raise UnusableError("bydesign_order_id: it is empty, though a Save has been tried")
        at = self._time(cells, "updated_at")
        kyc = _KYC_BY_STATUS.get(status) or cells["kyc_status"]
        if saved == "all":  # it recorded no other cart, but a later webhook could blank the word
            kyc = kyc or "APPROVE"
        lines, payment = self._payment(cells, kyc, at)
        if saved == "perhaps":
            lines += tuple(it for it in payment.lines if it.id not in {line.id for line in lines})
        if saved in ("all", "perhaps") and not (
            lines or (saved == "all" and cells["payment_details"])
        ):
            raise UnusableError("payment_details: it is empty, though a Save has been tried")
        is_posted = bool(cells["order_posted_at"])
        has_payment = bool(payment.lines or kyc or payment.transaction_id or saved != "nothing")
        cart = RailsCart(
            token=token,
            status=status,
            saved=saved,
            was_recorded=saved == "all" or bool(cells["recorded_at"]),
            is_posted=is_posted,
            created_at=min(self._time(cells, "created_at"), at),
            updated_at=at,
            order_id=order_id,
            lines=tuple(line for line in lines if line.status != "DECLINED"),
            payment=_named(payment, saved, attempts, is_posted) if has_payment else None,
            others=(*self._cards(cells, at), *_orders(cells, token, order_id, at)),
        )
        if saved in ("perhaps", "nothing"):
            _check_no_letter_was_lost(cart)
        return cart

    def _token(self, cells: Mapping[str, str]) -> str:
        """The invoice number repeats it, so what a spreadsheet has done to it shows."""
        token = checked_id(unrounded("cart_token", cells["cart_token"]), "cart_token")
        invoice, length = cells["invoice_number"], len(self.invoice_prefix)
        if invoice[:length].upper() != self.invoice_prefix.upper():
            raise UnusableError(
                f"invoice_number: it lacks MOOLA_INVOICE_PREFIX, which is {self.invoice_prefix}"
            )
        if invoice[length:].strip() != token:
            raise UnusableError("cart_token: it differs from the one in invoice_number")
        return token

    def _time(self, cells: Mapping[str, str], name: str) -> int:
        """In whole seconds, which is all that a spreadsheet keeps."""
        cell = cells[name]
        with suppress(BadTimeError):
            if _YEAR_FIRST.match(cell):
                return to_micros(min(parse_time(cell, UTC), self.now).replace(microsecond=0))
        raise UnusableError(
            f"{name}: expected a time such as 2026-11-03 09:15:02, not {cell[:30]!r}. "
            "If a spreadsheet has changed it, use the file as psql wrote it"
        )

    def _payment(
        self, cells: Mapping[str, str], kyc: str, at: int
    ) -> tuple[tuple[PaymentLine, ...], MoolaPayment]:
        """The merged lines, and an event that also has the declines which that merge threw away."""
        last = Fields(_json(cells, "moola_webhook_payload") or {}, "moola_webhook_payload.")
        body = {name: last.value(name) for name in _SIDE_FIELDS} | {
            "kyc_status": kyc,
            "transaction_id": last.value("transaction_id")
            or last.value("id")
            or unrounded("moola_transaction_id", cells["moola_transaction_id"]),
            "payment_details": _json(cells, "payment_details"),
        }
        merged = self._parsed(MoolaPayment, "p2m", cells, body, at)
        if not (listed := last.value("payment_details")) or listed == body["payment_details"]:
            return merged.lines, merged
        try:
            newest = self._parsed(MoolaPayment, "p2m", cells, {"payment_details": listed}, at)
        except UnusableError as error:
            raise UnusableError(f"moola_webhook_payload.{error}") from None
        later = tuple(line for line in newest.lines if line not in merged.lines)
        return merged.lines, replace(merged, lines=merged.lines + later)

    def _cards(self, cells: Mapping[str, str], at: int) -> Iterator[MoolaCard]:
        card = Fields(_json(cells, "card_details") or {}, "card_details.")
        body = {name: card.value(name) for name in _CARD_FIELDS}
        if any(body.values()):
            body["id"] = card.value("transaction_id") or "unnamed"
            yield _named(self._parsed(MoolaCard, "load_funds_via_card", cells, body, at))

    def _parsed(
        self, kind: type[E], name: str, cells: Mapping[str, str], body: dict[str, Any], at: int
    ) -> E:
        head = {"type": "transaction", "transaction_type": name}
        sent = exact_json(body | head | {"invoice_number": cells["invoice_number"]})
        event = moola.parse(
            Delivery("", sent, at), self.invoice_prefix, self.default_currency
        ).event
        assert isinstance(event, kind)
        return event


def _status(cell: str) -> Status:
    word = re.sub("[ -]", "_", cell.lower().removesuffix(".0"))
    for number, status in enumerate(STATUSES):
        if word in (status, str(number)):
            return status
    raise UnusableError(f"status: expected 0 to 6, or one of {', '.join(STATUSES)}")


def _number(cells: Mapping[str, str], name: str) -> int | None:
    return whole_number(name, cells[name]) if cells[name] else None


def _attempts(cells: Mapping[str, str]) -> int:
    return _number(cells, "bydesign_recording_attempts") or 0


def _what_was_saved(
    status: Status, attempts: int, order_id: int | None, cells: Mapping[str, str]
) -> Literal["all", "perhaps", "nothing", "by us"]:
    if cells["last_error"] == HANDED_BACK:
        return "by us"
    if status == "recorded":
        return "all"
    # A stale write can put a recorded cart back, and then only its times tell.
    has_traces = any(cells[name] for name in ("recorded_at", "order_posted_at", "last_error"))
    has_traces |= bool(cells["matched_at"] and order_id) and status != "matched"
    return "perhaps" if status in ("recording", "failed") or attempts or has_traces else "nothing"


def _orders(
    cells: Mapping[str, str], token: str, order_id: int | None, at: int
) -> Iterator[FluidEvent]:
    """The columns have the ids, and the last body the rest: wrapped, flat, or the order alone."""
    body = _json(cells, "fluid_webhook_payload") or {}
    for name in ("payload", "order"):
        body = Fields(body, "fluid_webhook_payload.").value(name) or body
    order = Fields(body, "fluid_webhook_payload.")
    fluid_id: object = unrounded("fluid_order_id", cells["fluid_order_id"])
    if re.search("[^0-9]", str(fluid_id)):
        with suppress(UnusableError):
            fluid_id = _number(cells, "fluid_order_id")
    rest = {name: value for name, value in body.items() if name not in _ORDER_IDS}
    # Where the body names another ByDesign order, the cart has both, and a person chooses.
    named = dict.fromkeys(filter(None, (order_id and str(order_id), order.text("external_id"))))
    for external_id in named or [None] * bool(fluid_id):
        sent = exact_json({"order": rest | {"id": fluid_id, "external_id": external_id}})
        event = fluid.parse_checkout(Delivery(fluid.CHECKOUT_PATH + token, sent, at)).event
        assert isinstance(event, FluidEvent)
        yield _named(replace(event, source="WEBHOOK") if external_id else event)


def _json(cells: Mapping[str, str], name: str) -> Any:
    if not (text := cells[name]):
        return None
    data = text.encode()
    with suppress(UnicodeError):  # UTF-8 that a spreadsheet took for Windows text, and saved again
        data = text.encode("cp1252").decode().encode()
    try:
        return read_json(data)
    except UnusableError:
        raise UnusableError(
            f"{name}: it is not valid JSON. A spreadsheet cuts a long cell short, and a Rails "
            "console writes Ruby: use the file as psql wrote it"
        ) from None


def _named(event: E, *more: object) -> E:
    """By what it says, so that the same row gives the same id in any export."""
    said = replace(event, event_id="-", received_at=0, raw_body=b"")
    event_id = _ID_PREFIX + stable_id(said, *more)
    return replace(said, event_id=event_id, received_at=event.received_at)


def _check_no_letter_was_lost(cart: RailsCart) -> None:
    """A Save is for good, and `?` is what a file in a Windows code page has for other scripts."""
    addresses = [it.address for it in cart.others if isinstance(it, FluidEvent) and it.address]
    texts = [text for it in addresses for text in (it.name, it.address1, it.city)]
    if any(
        re.search("[?\ufffd]", it or "")
        for it in (*texts, cart.payment and cart.payment.payer_name)
    ):
        raise UnusableError("a name or an address has lost letters: save the file as CSV UTF-8")
