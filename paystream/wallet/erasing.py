"""Erasing what a wallet payment says of a person: its description, and a payee's address."""

from paystream.effects.store import lock_entities
from paystream.erasure import Eraser, Erasure
from paystream.payments.model import entity_of
from paystream.wallet.payments import SUBJECT_PREFIX

_ERASED = "erased"
# A capture, refund or chargeback is a payment of its own, with a copy of the description.
_FAMILY = """
    WITH RECURSIVE family AS (
        SELECT id, parent_id FROM {table} WHERE id = %(id)s
        UNION SELECT t.id, t.parent_id FROM family f, {table} t
              WHERE t.id = f.parent_id OR t.parent_id = f.id)
    SELECT id FROM family ORDER BY id
"""
_ERASE_DESCRIPTIONS = """
    UPDATE wallet_payments p SET description = NULL FROM wallet_payments old
    WHERE p.id = ANY(%(ids)s) AND old.id = p.id AND p.description IS NOT NULL
    RETURNING old.description
"""
_ERASE_ANSWERS = r"""
    UPDATE idempotency_keys SET result = (result::jsonb || %(blank)s::jsonb)::json
    WHERE substring(result::text FROM '^\{"id":"([^"]{1,100})"') = ANY(%(ids)s)
      AND result->>%(field)s IS NOT NULL RETURNING true
"""


async def erase_wallet(erasure: Erasure, wallet_id: str) -> None:
    sql = "SELECT id FROM wallet_payments WHERE wallet_id = %(id)s ORDER BY id"
    await _erase_payments(erasure, await _ids(erasure, sql, id=wallet_id))
    erasure.notes.append("The ledger cannot change, so the reason of each transfer stays.")


async def erase_payment(erasure: Erasure, payment_id: str) -> None:
    family = await _ids(erasure, _FAMILY.format(table="wallet_payments"), id=payment_id)
    await _erase_payments(erasure, family)


async def erase_transaction(erasure: Erasure, transaction_id: str) -> None:
    family = await _ids(erasure, _FAMILY.format(table="payment_transactions"), id=transaction_id)
    await _erase_transactions(erasure, family)


async def _erase_payments(erasure: Erasure, ids: list[str]) -> None:
    subjects = [SUBJECT_PREFIX + it for it in ids]
    erasure.entities.update(subjects)
    erasure.references.update(ids)
    await erasure.remove("descriptions", _ERASE_DESCRIPTIONS, ids=ids)
    await _erase_answers(erasure, ids, "description", "null")
    sql = "SELECT id FROM payment_transactions WHERE subject = ANY(%(subjects)s)"
    await _erase_transactions(erasure, await _ids(erasure, sql, subjects=subjects))


async def _erase_transactions(erasure: Erasure, ids: list[str]) -> None:
    """Any other instrument is an id. A stored card is its user's to erase."""
    session = erasure.session
    await lock_entities(session, list(map(entity_of, ids)))
    sql = "SELECT id, instrument, reference FROM payment_transactions WHERE id = ANY(%(ids)s)"
    rows = await session.rows(sql, ids=ids)
    erasure.references.update(ids, (row["reference"] for row in rows if row["reference"]))
    addressed = {row["id"]: row["instrument"] for row in rows if "@" in row["instrument"]}
    erasure.values.update(it.split("-", 2)[-1] for it in addressed.values())
    await erasure.from_calls(entity_of(it) for it in ids if it not in addressed)
    await erasure.from_calls(map(entity_of, addressed), ("instrument",), blank=_ERASED)
    await erasure.remove(
        "payees' addresses",
        f"UPDATE payment_transactions SET instrument = '{_ERASED}' WHERE id = ANY(%(ids)s)"
        " RETURNING true",
        ids=list(addressed),
    )
    await _erase_answers(erasure, list(addressed), "instrument", f'"{_ERASED}"')


async def _erase_answers(erasure: Erasure, ids: list[str], field: str, blank: str) -> None:
    """Those that are kept for a repeat of the same Idempotency-Key."""
    change = f'{{"{field}": {blank}}}'
    await erasure.remove("kept answers", _ERASE_ANSWERS, ids=ids, field=field, blank=change)


async def _ids(erasure: Erasure, sql: str, **parameters: object) -> list[str]:
    return [row["id"] for row in await erasure.session.rows(sql, **parameters)]


ERASERS = (
    Eraser("wallet", erase_wallet),
    Eraser("payment", erase_payment),
    Eraser("transaction", erase_transaction),
)
