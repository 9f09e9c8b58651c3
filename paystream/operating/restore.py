"""After a restore, any call that seems unmade may have been made. Doubting makes it an unknown."""

from paystream.db.database import Session
from paystream.dead_letters.store import discard_open_letters
from paystream.effects.book import Entry, letter_id
from paystream.effects.model import Decision
from paystream.effects.store import KIND, add_journal_entries
from paystream.errors import OperatorError
from paystream.ids import stable_id
from paystream.operating.receivers import EVERY_RECEIVER, REPLAYS, names_of
from paystream.times import to_micros

_ENTITY = "restore"
_LAST_DOUBT = f"(SELECT max(at) FROM journal j WHERE entity = '{_ENTITY}' AND {KIND} = 'doubt')"
_NOT_VOUCHED_FOR = f"""NOT EXISTS (
    SELECT FROM journal j WHERE j.entity = e.entity AND j.subject = e.key
      AND {KIND} = 'not done' AND j.at >= {_LAST_DOUBT})"""


async def last_restore(session: Session) -> str | None:
    """A name for the newest doubt. A backup's `sends` can repeat a count that was seen before."""
    doubted_at = await session.value(f"SELECT {_LAST_DOUBT}")
    return f"restore-{stable_id(to_micros(doubted_at))[:8]}" if doubted_at else None


async def doubt_open_effects(session: Session, decision: Decision) -> int:
    paused = await session.rows("SELECT name FROM receivers WHERE paused_at IS NOT NULL")
    if {EVERY_RECEIVER, *await names_of(session, EVERY_RECEIVER)} - {row["name"] for row in paused}:
        raise OperatorError("run `paystream receivers pause all` first")
    # The unknown takes the letter's place. A redrive of it would do nothing.
    dead = await session.rows("SELECT key, sends FROM effects WHERE state = 'dead'")
    await discard_open_letters(session, [letter_id(row["key"], row["sends"]) for row in dead])
    doubted = await _doubt(session, "state IN ('waiting', 'dead')", decision)
    entry = Entry(
        _ENTITY, "effects", f"doubted {doubted}", decision.reason, decision.actor, "doubt"
    )
    await add_journal_entries(session, [entry])
    return doubted


async def doubt_before_resuming(session: Session, name: str, decision: Decision) -> None:
    """A doubt lasts as long as its pause, so a replay that comes after it is covered too."""
    where = f"""
        state = 'waiting' AND due_at IS NOT NULL AND %(name)s IN (receiver, '{EVERY_RECEIVER}')
        AND {_LAST_DOUBT} >= (
            SELECT paused_at FROM receivers WHERE name IN (e.receiver, '{EVERY_RECEIVER}')
            ORDER BY name = e.receiver DESC LIMIT 1)
        AND {_NOT_VOUCHED_FOR}"""
    if doubted := await _doubt(session, where, decision, name=name):
        entry = Entry(_ENTITY, name, f"doubted {doubted} more", decision.reason, decision.actor)
        await add_journal_entries(session, [entry])


async def doubt_what_follows(session: Session, review_id: str, decision: Decision) -> None:
    """A review that was open at the doubt may have been decided, and acted on, once before.

    Call it in the transaction that decides: `now()` then picks out what the decision planned.
    """
    where = f"""
        state = 'waiting' AND updated_at = now()
        AND entity = (SELECT entity FROM reviews WHERE id = %(id)s AND created_at <= {_LAST_DOUBT})
        AND {_NOT_VOUCHED_FOR}"""
    await _doubt(session, where, decision, id=review_id)


async def _doubt(session: Session, where: str, decision: Decision, **parameters: str) -> int:
    """Settling some kinds of unknown performs them, so `due_at` stays as it is.

    A timer keeps its time. A dead call has none, and so goes to a person.
    """
    doubted: int = await session.value(
        f"""WITH doubted AS (
                UPDATE effects e SET state = 'unknown', lookups = 0, updated_at = now(),
                    reason = 'it may have been sent since the backup' || CASE
                        WHEN state = 'dead' THEN ', though it was a dead letter then' ELSE '' END
                WHERE receiver <> '{REPLAYS}' AND {where}
                RETURNING entity, key),
            noted AS (
                INSERT INTO journal (entity, subject, event, detail, kind)
                SELECT entity, key, 'doubted', %(reason)s, 'note' FROM doubted)
            SELECT count(*) FROM doubted""",
        reason=decision.reason,
        **parameters,
    )
    return doubted
