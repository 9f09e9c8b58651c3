"""How wallets, their payments and the payment module's own transactions are found and shown."""

from paystream.db.database import Session
from paystream.money import to_major
from paystream.payments.model import entity_of
from paystream.payments.service import transaction_by_id
from paystream.resources import Resources
from paystream.views import (
    OWN_ID,
    ByTrait,
    Lookup,
    Moment,
    Progress,
    TimelineDraft,
    View,
    as_row,
    by_amount,
    progress_of,
)
from paystream.wallet.payments import SUBJECT_PREFIX
from paystream.wallet.story import (
    PaymentStory,
    TransactionRow,
    WalletStory,
    payment_story,
    wallet_story,
)

# Other transfers have the id of their payment or transaction, which has a story of its own.
# The limit keeps the planner from starting at the other table.
_OF_A_TRANSFER = """ledger_transfers t,
    LATERAL (SELECT id, owner FROM ledger_accounts WHERE id IN (t.debit, t.credit) LIMIT 2) a
    WHERE a.owner IS NOT NULL AND t.id ~ '^(tr_|hold_|payment:)' AND"""
_PAYMENT_OF = "CASE WHEN subject LIKE 'wallet-payment:%%' THEN substr(subject, 16) END"


def _traits(thing_id: str) -> tuple[ByTrait, ...]:
    paid_out = f"""SELECT {thing_id}, created_at FROM payment_transactions
                   WHERE lower(instrument) = 'paypal-email-' || %(email)s"""
    by_address = ByTrait("email", "its payee's e-mail address", paid_out)
    return by_address, by_amount(thing_id, "payment_transactions")


class WalletView(View[WalletStory]):
    kind = "wallet"
    lookups = (
        Lookup(OWN_ID, "id", "ledger_accounts WHERE owner IS NOT NULL AND id"),
        Lookup("its owner", "id", "ledger_accounts WHERE owner"),
        Lookup("a transfer's id", "a.id", f"{_OF_A_TRANSFER} t.id"),
    )
    not_on_timeline = ("entries",)

    async def story(self, session: Session, thing_id: str) -> WalletStory:
        return await wallet_story(session, thing_id)

    async def annotate(
        self, shared: Resources, story: WalletStory, timeline: TimelineDraft
    ) -> None:
        for entry in story["entries"]:
            amount = to_major(entry["amount_minor"], story["currency"])
            balance = to_major(entry["balance_after_minor"], story["currency"])
            what = f"{entry['kind']} of {amount}: balance {balance}"
            timeline.moments.append(Moment(entry["created_at"], "state", what, entry["reason"]))
            timeline.is_cut = entry["version"] > 1


class PaymentView(View[PaymentStory]):
    kind = "payment"
    lookups = (
        Lookup(OWN_ID, "id", "wallet_payments WHERE id"),
        Lookup("a transaction's id", _PAYMENT_OF, "payment_transactions WHERE id"),
        Lookup("the gateway's id", _PAYMENT_OF, "payment_transactions WHERE reference"),
    )
    traits = _traits(_PAYMENT_OF)
    aliases = ("wallet-payment", "transaction")

    async def story(self, session: Session, thing_id: str) -> PaymentStory:
        story = await payment_story(session, thing_id)
        for transaction in story["transactions"]:
            del transaction["instrument"]  # a payout's is the payee's address
        return story

    def entity_of(self, thing_id: str) -> str:
        return SUBJECT_PREFIX + thing_id

    async def entities(self, session: Session, thing_id: str, story: PaymentStory) -> list[str]:
        sql = "SELECT id FROM payment_transactions WHERE subject = %(subject)s"
        tries = await session.rows(sql, subject=(subject := SUBJECT_PREFIX + thing_id))
        return [subject, *(entity_of(row["id"]) for row in tries)]


class TransactionStory(TransactionRow, Progress):
    """A transaction that belongs to no wallet payment."""


class TransactionView(View[TransactionStory]):
    kind = "transaction"
    lookups = (
        Lookup(OWN_ID, "id", "payment_transactions WHERE subject IS NULL AND id"),
        Lookup(
            "the gateway's id", "id", "payment_transactions WHERE subject IS NULL AND reference"
        ),
    )
    traits = _traits("CASE WHEN subject IS NULL THEN id END")

    async def story(self, session: Session, thing_id: str) -> TransactionStory:
        transaction = as_row(TransactionRow, await transaction_by_id(session, thing_id))
        del transaction["instrument"]
        return {**transaction, **await progress_of(session, entity_of(thing_id))}


VIEWS = (WalletView, PaymentView, TransactionView)
