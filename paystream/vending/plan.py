"""What should happen next for a sale. Running it again changes nothing."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import timedelta

from msgspec.structs import replace

from paystream.effects.book import Book
from paystream.effects.model import Details, Effect
from paystream.ids import stable_id
from paystream.providers.mercadopago.orders import QrOrder, idempotency_key, new_order
from paystream.times import to_datetime
from paystream.vending.model import FLOW, RECEIVER, Sale, follow, is_known_word
from paystream.webhooks.body import exact_json, read_json
from schemas.events import PaymentEvent, PaymentKind
from schemas.topics import PAYMENT_EVENTS, Publication

CREATE, WATCH, NOTICE, PLACE, LAST_LOOK, REFUND = (
    "create",
    "watch",
    "notice",
    "place",
    "last-look",
    "refund",
)
UNPAID_LOOK = "unpaid-look"

_KEY = "idempotency_key"
_REFUND_OR_KEEP = ("refund", "keep")
_STOPPED = "the machine said failed, and then dispensed"
_MANY_SENDS = 10
_LONG_OVERDUE = timedelta(minutes=10)


@dataclass(frozen=True)
class Rules:
    qr_seconds: int
    poll_seconds: float
    result_seconds: float


@dataclass(frozen=True)
class NoOrder(Details):
    """The order could not be opened. Nobody saw a QR code, so nobody can pay."""

    reason: str
    is_owners_fault: bool = False


def key_of(kind: str, sale: Sale) -> str:
    return f"{RECEIVER}:{kind}:{sale.reference}"


def entity_of_order(order_id: str) -> str:
    """Of the notices about an order that no sale names."""
    return f"mercadopago-order:{order_id}"


def plan_sale(stored: Sale, sale: Sale, book: Book, rules: Rules) -> Sale:
    """`stored` is the row as it was, and `sale` has the caller's own change."""
    now = to_datetime(book.now)
    for key in book.effects_of(sale.entity):
        details = book.details(key)
        if isinstance(details, QrOrder):
            sale = follow(sale, details, now)
            if sale.status in ("FAILED", "EXPIRED") and not is_known_word(details.status):
                reason = f"{sale.reference}: it ended unpaid, and its order is now {details.status}"
                book.ask(FLOW, sale.entity, ("word", details.status), reason, ("noted",))
        elif isinstance(details, NoOrder) and sale.is_open and not sale.qr_data:
            sale = replace(sale, status="FAILED", reason=details.reason)
            if details.is_owners_fault:
                reason = f"{sale.owner_key} cannot sell on {sale.machine_id}: {details.reason}"
                book.ask(FLOW, sale.entity, "owner", reason, ("noted",))
    if sale.approved_at and not sale.release_until:
        sale = replace(sale, release_until=now + timedelta(seconds=rules.result_seconds))
    _announce(stored, sale, book)

    wanted = _calls(sale, book, rules)
    for effect in list(book.effects_of(sale.entity).values()):
        if effect.state == "waiting" and effect.kind in (CREATE, WATCH, LAST_LOOK):
            if effect.kind not in wanted:
                book.cancel(effect, "the sale has moved on")
            elif effect.kind == WATCH and sale.cancel_at < stored.cancel_at:
                book.put(replace(effect, due_in=0.0))
    for kind, (request, wait) in wanted.items():
        if key_of(kind, sale) not in book.effects_of(sale.entity) or _was_stopped(kind, sale, book):
            book.want(intent(kind, key_of(kind, sale), sale.entity, request, wait))
    _show_what_is_stuck(sale, book)
    return sale


def stop_refund(sale: Sale, book: Book) -> bool:
    """For a machine that takes back its failure. False if the refund may have gone out."""
    refund = book.effects_of(sale.entity).get(key_of(REFUND, sale))
    is_decided = book.review_of(sale.entity, "stopped") is not None
    if refund and (refund.state, refund.sends) == ("waiting", 0) and not is_decided:
        book.cancel(refund, _STOPPED)
    return _was_stopped(REFUND, sale, book)


def _was_stopped(kind: str, sale: Sale, book: Book) -> bool:
    effect = book.effects_of(sale.entity).get(key_of(kind, sale))
    return effect is not None and (effect.state, effect.reason) == ("cancelled", _STOPPED)


def intent(kind: str, key: str, entity: str, request: str, wait: float = 0.0) -> Effect:
    return Effect(
        key=key,
        flow=FLOW,
        entity=entity,
        receiver=RECEIVER,
        kind=kind,
        request=request,
        due_in=wait,
    )


def _calls(sale: Sale, book: Book, rules: Rules) -> dict[str, tuple[str, float]]:
    """Each wanted call's request and delay, by its kind."""
    calls = {}
    if sale.is_open and not sale.qr_data and sale.pos_id:
        terms = sale.reference, sale.amount_minor, sale.currency, sale.pos_id
        body = new_order(*terms, rules.qr_seconds, sale.product_id)
        calls[CREATE] = (_keyed(sale, CREATE, body), 0.0)
    if sale.is_open and sale.order_id:
        calls[WATCH] = (_keyed(sale, "cancel", {}), rules.poll_seconds)
    if sale.status == "APPROVED" and sale.dispense is None:
        calls[LAST_LOOK] = ("{}", rules.result_seconds)
    if _is_owed_back(sale, book):
        calls[REFUND] = (_keyed(sale, REFUND, {}), 0.0)
    return calls


def _keyed(sale: Sale, call: str, body: Mapping[str, object]) -> str:
    key = idempotency_key(sale.owner_key, call, sale.reference)
    return exact_json({**body, _KEY: key}).decode()


def body_and_key(effect: Effect) -> tuple[str, str | None]:
    """An effect that was planned with no key keeps its request byte for byte."""
    body = read_json(effect.request.encode())
    key = body.pop(_KEY, None)
    return (exact_json(body).decode() if key else effect.request), key


def _is_owed_back(sale: Sale, book: Book) -> bool:
    if sale.is_taken_back:
        _ask_while(sale, book, "result", None, _REFUND_OR_KEEP)
        _ask_while(sale, book, "taken back", f"it was paid, and then {sale.hold}", ("noted",))
        return False
    held = sale.hold and f"it is paid, and nothing was dispensed. {sale.hold}"
    is_stopped = _was_stopped(REFUND, sale, book)
    doubts = {
        "held": held,
        "result": _doubt_about_goods(sale, book),
        "stopped": _STOPPED if is_stopped else None,
    }
    choices = [
        _ask_while(
            sale, book, matter, None if sale.status == "REFUNDED" else doubt, _REFUND_OR_KEEP
        )
        for matter, doubt in doubts.items()
    ]
    has_failed = sale.status == "APPROVED" and sale.dispense == "failed" and not sale.hold
    return (has_failed and not is_stopped) or "refund" in choices


def _doubt_about_goods(sale: Sale, book: Book) -> str | None:
    if sale.status != "APPROVED" or sale.hold or sale.dispense == "failed":
        return None
    if sale.dispense == "unknown":
        return "the machine does not know whether it dispensed"
    if sale.dispense == "dispensed":
        unasked = "the machine dispensed without hearing of this payment, perhaps for cash"
        return None if sale.released_at else unasked
    last_look = book.effects_of(sale.entity).get(key_of(LAST_LOOK, sale))
    if last_look is None or last_look.state != "done":
        return None
    told = "was told that it is paid" if sale.released_at else "never asked whether it is paid"
    if sale.refunded_minor and not sale.released_at:
        told = "was not told to dispense, because a part had been refunded"
    return f"no dispense result came; the machine {told}"


def _show_what_is_stuck(sale: Sale, book: Book) -> None:
    """A busy or failing receiver spends no attempts, so these calls never become dead letters."""
    for kind, problem in (
        (REFUND, "the refund is still not made"),
        (WATCH, "its order never ends"),
    ):
        effect = book.effects_of(sale.entity).get(key_of(kind, sale))
        if effect is None:
            continue
        if kind == REFUND:
            is_stuck = sale.status != "REFUNDED" and effect.sends >= _MANY_SENDS
        else:
            is_stuck = sale.is_open and to_datetime(book.now) > sale.cancel_at + _LONG_OVERDUE
        is_tried = effect.reason and effect.state not in ("done", "dead")
        doubt = f"{problem}: {effect.reason}" if is_stuck and is_tried else None
        _ask_while(sale, book, kind, doubt, ("noted",))


def _ask_while(
    sale: Sale, book: Book, matter: str, doubt: str | None, choices: tuple[str, ...]
) -> str | None:
    reason = f"{sale.reference}: {doubt}" if doubt else None
    return book.ask_while(FLOW, sale.entity, matter, reason, choices)


def _announce(stored: Sale, sale: Sale, book: Book) -> None:
    def announce(kind: PaymentKind, amount_minor: int, total_minor: int) -> None:
        event = PaymentEvent(
            event_id=stable_id(FLOW, sale.reference, kind, total_minor),
            flow=FLOW,
            provider=RECEIVER,
            kind=kind,
            reference=sale.reference,
            payment_id=sale.order_id or sale.id,
            amount_minor=amount_minor,
            currency=sale.currency,
            occurred_at=book.now,
        )
        book.publications.append(Publication(PAYMENT_EVENTS, sale.reference, event))

    if sale.approved_at and not stored.approved_at:
        announce("completed", sale.amount_minor, sale.amount_minor)
    if sale.refunded_minor > stored.refunded_minor:
        announce("refunded", sale.refunded_minor - stored.refunded_minor, sale.refunded_minor)
