"""The calls that this flow asks of a gateway. One attempt's calls go one at a time."""

from msgspec import Struct, json

from paystream.disposition import LAST_LOOK
from paystream.effects.model import Effect
from paystream.orders.model import FLOW
from paystream.orders.states import Payment
from schemas.events import GatewayNotice

OPEN, VERIFY, SWEEP, REFUND = "open", "verify", "sweep", "refund"


class AboutPayment(Struct):
    provider: str
    payment_id: str
    refund_id: str | None = None
    phone: str | None = None
    """For opening: where to prompt, if not at the order's own number."""
    was_released: bool = False
    """For opening: as in `Inquiry`."""


class Inquiry(Struct):
    notice: GatewayNotice
    may_fail: bool = True
    """False for a stranger's browser, whose word may complete an order and do nothing else."""
    was_released: bool = False
    """The shop had released the order already, and the buyer still asked to pay."""


def receiver_of(provider: str) -> str:
    return f"shop-{provider}"


def entity_of_attempt(provider: str, reference: str | None) -> str:
    return f"attempt:{provider}:{reference}"


def own_notice(payment: Payment, route: str, at: int = 0) -> GatewayNotice:
    """For a question that no notification led to."""
    return GatewayNotice(
        event_id=payment.id,
        received_at=at,
        provider=payment.provider,
        route=route,
        attempt_ref=payment.attempt_ref,
        provider_ref=payment.provider_ref,
        order_id=payment.order_id,
    )


def to_verify(inquiry: Inquiry, origin: str | None = None) -> Effect:
    # Each delivery is asked about anew: the same words can mean a payment, and later its reversal.
    notice = inquiry.notice
    key = f"{notice.event_id}:{notice.received_at}"
    return _effect(notice.provider, VERIFY, key, notice.reference, inquiry, origin=origin)


def to_open(payment: Payment, phone: str | None, was_released: bool = False) -> Effect:
    request = AboutPayment(payment.provider, payment.id, phone=phone, was_released=was_released)
    return _effect(payment.provider, OPEN, payment.id, payment.id, request)


def to_sweep(payment: Payment, after: float) -> Effect:
    request = AboutPayment(payment.provider, payment.id)
    fact = f"{payment.id}:{payment.version}"
    reference = payment.attempt_ref or payment.provider_ref
    return _effect(payment.provider, SWEEP, fact, reference, request, due_in=after)


def to_look(payment: Payment, occasion: str, age: int, refund_id: str | None = None) -> Effect:
    """Unlike a sweep, it never collects."""
    request = AboutPayment(payment.provider, payment.id, refund_id)
    reference = payment.attempt_ref or payment.provider_ref or payment.id
    return _effect(
        payment.provider, LAST_LOOK, f"{payment.id}:{occasion}:{age}", reference, request
    )


def entities_of(payment: Payment) -> list[str]:
    """Those that its calls are filed under."""
    references = dict.fromkeys((payment.id, payment.attempt_ref, payment.provider_ref))
    return [entity_of_attempt(payment.provider, it) for it in references if it]


def to_refund(payment: Payment, refund_id: str) -> Effect:
    request = AboutPayment(payment.provider, payment.id, refund_id)
    return _effect(payment.provider, REFUND, refund_id, payment.attempt_ref or payment.id, request)


def _effect(
    provider: str,
    kind: str,
    fact: str,
    reference: str | None,
    request: Struct,
    *,
    due_in: float = 0.0,
    origin: str | None = None,
) -> Effect:
    return Effect(
        key=f"{provider}:{kind}:{fact}",
        flow=FLOW,
        entity=entity_of_attempt(provider, reference),
        receiver=receiver_of(provider),
        kind=kind,
        request=json.encode(request).decode(),
        due_in=due_in,
        origin=origin,
    )
