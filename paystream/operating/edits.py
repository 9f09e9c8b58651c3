"""Who edited a webhook, on the timeline of each payment that it is about."""

from paystream.db.database import Session
from paystream.dead_letters.unused import reviews_of_letter
from paystream.effects.book import Entry
from paystream.effects.model import Decision
from paystream.effects.store import add_journal_entries
from paystream.operating.corrections import Correction
from paystream.operating.dead_letters import source_of
from paystream.operating.unused import Ties
from paystream.services import Services
from schemas.events import DeadLetter

_MAX_FIELDS = 10


async def note_edit(
    services: Services,
    decision: Decision,
    session: Session,
    letter: DeadLetter,
    correction: Correction,
) -> None:
    """It names the fields, and never their values. The edit may itself have named the payment."""
    own, fields = f"letter:{letter.id}", correction.fields
    named = await Ties(services).entities_named(
        session, *source_of(services, letter), correction.body
    )
    entities = dict.fromkeys([own, *await reviews_of_letter(session, letter.id), *named])
    more = f" and {len(fields) - _MAX_FIELDS} more" * (len(fields) > _MAX_FIELDS)
    event = f"edited {', '.join(fields[:_MAX_FIELDS]) or 'no value'}{more}"
    subject, why, who = f"dead letter {letter.id}", decision.reason, decision.actor
    await add_journal_entries(
        session, [Entry(entity, subject, event, why, who, part_of=own) for entity in entities]
    )
