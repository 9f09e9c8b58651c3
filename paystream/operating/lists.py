"""The lists that an operator works from."""

from collections.abc import Collection, Iterable
from datetime import datetime
from typing import Literal, TypedDict

from paystream.catalogue import BUILT_IN
from paystream.db.database import Session
from paystream.declaration import Flow
from paystream.errors import UnusableError
from paystream.flows import holds
from paystream.moved import moved
from paystream.operating.calls import calls_by_key
from paystream.operating.paging import Page, page_of, read_cursor

# Each gives id, since, entity, reason, choices and sends, from a partial index of open work.
_WAITING = {
    "unknown": """SELECT key, updated_at, entity, reason, '["done", "not done"]'::jsonb, sends
                  FROM effects
                  WHERE state IN ('unknown', 'dead') AND state = 'unknown' AND due_at IS NULL""",
    "review": """SELECT id, created_at, entity, reason, choices, NULL::int
                 FROM reviews WHERE choice IS NULL""",
    "held": """SELECT *, '["completed", "refunded"]'::jsonb, NULL::int FROM ({held}) AS held""",
    "letter": """SELECT id, created_at, 'letter:' || id, consumer || ': ' || reason,
                        '["redrive", "discard"]'::jsonb, NULL::int
                 FROM dead_letters WHERE state = 'open'""",
    "stalled": """SELECT key, created_at, entity, 'turned away 20 times or more: ' || reason,
                         '[]'::jsonb, sends
                  FROM effects WHERE state = 'waiting' AND sends - lookups >= 20""",
}
KINDS = tuple(_WAITING)
_WITH_ITS_PAYMENT = """
    SELECT r.*, coalesce(p.entity, t.entity, r.entity) AS about, p.amount_minor,
           p.currency, NULL AS "order", NULL AS line, p.waits_for, p.advice
    FROM (SELECT * FROM ({rows}) r ORDER BY since, id LIMIT %(limit)s) r
    LEFT JOIN LATERAL (SELECT * FROM open_payments WHERE listed_as = r.id LIMIT 1) p ON true
    LEFT JOIN LATERAL (SELECT entity FROM unused_ties WHERE webhook_id = r.id LIMIT 1) t ON true
    ORDER BY r.since, r.id
"""

Kind = Literal["unknown", "review", "held", "letter", "stalled"]


class DecisionRow(TypedDict):
    """`sends` is set on an unknown. Give it back when you resolve that.

    `about` is the payment's own entity where that is known. The amount is that of the call itself,
    for one that names any, and else that payment's. `order` and `line` are set on calls.
    """

    kind: Kind
    id: str
    since: datetime
    entity: str
    reason: str | None
    choices: list[str]
    sends: int | None
    about: str
    amount_minor: int | None
    currency: str | None
    order: str | None
    line: str | None
    waits_for: str | None
    advice: str | None


class Tally(TypedDict):
    kind: Kind
    count: int
    oldest: datetime


class WaitingRow(TypedDict):
    entity: str
    payment: str
    amount_minor: int | None
    currency: str | None
    waits_for: str
    since: datetime
    deadline: datetime


def held_payments(flows: Iterable[Flow]) -> str:
    """The SQL that lists them."""
    return " UNION ALL ".join(f"({held.sql})" for held in holds(flows))


async def needing_a_person(
    session: Session,
    kinds: Collection[str] = KINDS,
    after: str | None = None,
    limit: int = 100,
    entities: Collection[str] | None = None,
    flows: Iterable[Flow] = BUILT_IN,
) -> Page[DecisionRow]:
    """The one list of decisions, oldest first. An overdue payment is on it as a review."""
    if not kinds or not set(kinds) <= set(KINDS):
        raise UnusableError(f"kind: it is one of {', '.join(KINDS)}")
    since, last_id = read_cursor(after)
    narrowed = f"""WHERE (since, id) > (%(since)s, %(id)s)
                   {"" if entities is None else "AND entity = ANY(%(entities)s)"}
                   ORDER BY since, id LIMIT %(limit)s"""
    rows = await session.structs(
        DecisionRow,
        _WITH_ITS_PAYMENT.format(rows=_rows(flows, narrowed, kinds)),
        since=since,
        id=last_id,
        entities=list(entities or ()),
        limit=limit + 1,
    )
    of_calls = [row for row in rows if row["kind"] in ("unknown", "stalled")]
    calls = await calls_by_key(session, [row["id"] for row in of_calls], flows)
    for row in of_calls:
        call = calls[row["id"]]
        row["order"], row["line"] = call.order, call.line
        if call.amount_minor is not None:
            row["amount_minor"], row["currency"] = call.amount_minor, call.currency
    return page_of(rows, limit, "since", "id")


async def count_decisions(session: Session, flows: Iterable[Flow] = BUILT_IN) -> list[Tally]:
    sql = f"SELECT kind, count(*), min(since) AS oldest FROM ({_rows(flows)}) r GROUP BY kind"
    return await session.structs(Tally, sql)


async def listed_among(session: Session, ids: Collection[str], flows: Iterable[Flow]) -> set[str]:
    sql = f"SELECT id FROM ({_rows(flows, 'WHERE id = ANY(%(ids)s)')}) r"
    return {row["id"] for row in await session.rows(sql, ids=list(ids))} if ids else set()


async def waiting_payments(session: Session, limit: int) -> list[WaitingRow]:
    """Those in which money may have moved, the nearest deadline first."""
    return await session.structs(
        WaitingRow,
        """SELECT entity, payment, amount_minor, currency, waits_for, since, deadline
           FROM open_payments WHERE listed_as IS NULL AND may_have_moved
           ORDER BY deadline LIMIT %(limit)s""",
        limit=limit,
    )


def _rows(flows: Iterable[Flow], narrowed: str = "", kinds: Collection[str] = KINDS) -> str:
    held = held_payments(flows)
    return " UNION ALL ".join(
        f"""(SELECT '{kind}' AS kind, id COLLATE "C", since, entity COLLATE "C", reason,
                    choices, sends
             FROM ({_WAITING[kind].format(held=held)})
                  AS r(id, since, entity, reason, choices, sends) {narrowed})"""
        for kind in dict.fromkeys(kinds)
    )


__getattr__ = moved(__name__, "paystream.operating.audit", "AuditRow", "audit_log")
