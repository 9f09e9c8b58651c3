"""A payment event as a row."""

from datetime import datetime
from decimal import Decimal
from typing import NamedTuple

from paystream.kafka.record import Record
from paystream.money import is_currency, to_major
from paystream.moved import moved
from paystream.times import to_datetime
from schemas.events import PaymentEvent

_LAST_MILLISECOND = 10**14


class Row(NamedTuple):
    event_id: str
    flow: str
    provider: str
    kind: str
    reference: str
    payment_id: str
    amount_minor: int
    amount: Decimal | None
    """None where we do not know the currency, and so its decimals."""
    currency: str
    occurred_at: datetime
    wallet_id: str | None
    published_at: datetime | None
    kafka_partition: int
    kafka_offset: int


def row_of(record: Record, event: PaymentEvent) -> Row:
    has_time = 0 <= record.timestamp_ms < _LAST_MILLISECOND
    is_known = is_currency(event.currency)
    return Row(
        event_id=event.event_id,
        flow=event.flow,
        provider=event.provider,
        kind=event.kind,
        reference=event.reference,
        payment_id=event.payment_id,
        amount_minor=event.amount_minor,
        amount=to_major(event.amount_minor, event.currency) if is_known else None,
        currency=event.currency,
        occurred_at=to_datetime(event.occurred_at),
        wallet_id=event.wallet_id,
        published_at=to_datetime(record.timestamp_ms * 1000) if has_time else None,
        kafka_partition=record.partition,
        kafka_offset=record.offset,
    )


__getattr__ = moved(__name__, "paystream.sheets", "spreadsheet_cell")
