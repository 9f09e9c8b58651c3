"""Reads what a sale's disposition follows from."""

from datetime import timedelta

import msgspec

from paystream.db.database import Session
from paystream.disposers import Disposer, evidence_of, first_look, of_notices
from paystream.disposition import Disposed
from paystream.settings import Settings
from paystream.vending.disposition import dispose
from paystream.vending.model import Sale, entity_of
from paystream.vending.plan import PLACE

_SALES = "SELECT * FROM payment_operations WHERE reference = ANY(%(references)s)"
_POLLS_TO_THE_FIRST_LOOK = 12


async def read(session: Session, settings: Settings, references: list[str]) -> list[Disposed]:
    rows = await session.rows(_SALES, references=references)
    evidence = await evidence_of(session, settings, list(map(entity_of, references)))
    polls = timedelta(seconds=_POLLS_TO_THE_FIRST_LOOK * settings.vending_poll_seconds)
    soon = min(polls, first_look(settings))
    return [dispose(msgspec.convert(row, Sale), row["updated_at"], evidence, soon) for row in rows]


DISPOSERS = (Disposer("sale", read), of_notices("mercadopago-order", PLACE))
