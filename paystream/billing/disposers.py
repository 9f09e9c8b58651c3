"""Reads what the dispositions of a user's charges follow from."""

from itertools import groupby

from paystream.billing.disposition import dispose
from paystream.billing.rules import Charge, entity_of
from paystream.db.database import Session
from paystream.disposers import Disposer, evidence_of, first_look
from paystream.disposition import Disposed
from paystream.settings import Settings

_CHARGES = "SELECT * FROM charges WHERE user_id = ANY(%(users)s) ORDER BY user_id, id"


async def read(session: Session, settings: Settings, users: list[str]) -> list[Disposed]:
    charges = await session.structs(Charge, _CHARGES, users=users)
    evidence = await evidence_of(session, settings, list(map(entity_of, users)))
    by_user = [list(own) for _, own in groupby(charges, lambda charge: charge.user_id)]
    return [
        dispose(charge, own[number:], evidence, first_look(settings))
        for own in by_user
        for number, charge in enumerate(own, 1)
    ]


DISPOSERS = (Disposer("user", read),)
