"""Starting a transaction, and waiting for it.

Starting only inserts rows: the transaction, and the effect that the sinks perform. Sync and async
differ in whether the caller then waits, and waiting holds no connection.
"""

from collections.abc import Mapping

from paystream.db.database import Database, Session, as_json
from paystream.effects.book import Book
from paystream.effects.model import Effect
from paystream.effects.store import lock_entities, save_book
from paystream.errors import BusyError, NotFoundError, RefusedError
from paystream.ids import new_id
from paystream.payments.gateway import Gateway, Instrument, Order
from paystream.payments.model import EXECUTE as EXECUTE
from paystream.payments.model import (
    FLOW,
    FOLLOWS,
    AskedOperation,
    Mode,
    Operation,
    Transaction,
    amount_that_may_follow,
    entity_of,
)
from paystream.settings import Settings
from paystream.waiting import poll

_COLUMNS = "id, gateway, operation, instrument, parent_id, amount_minor, currency, subject, status"
_INSERT = f"""
    INSERT INTO payment_transactions ({_COLUMNS})
    SELECT {_COLUMNS} FROM json_populate_record(NULL::payment_transactions, %(transaction)s)
"""
_QUEUED = """
    SELECT count(*) FROM effects
    WHERE receiver = %(receiver)s AND due_at IS NOT NULL AND state <> 'unknown' AND kind = 'execute'
"""


def receiver_of(gateway: str) -> str:
    return f"{gateway}-payments"


def key_of(transaction: Transaction) -> str:
    return f"{transaction.gateway}:{transaction.operation}:{transaction.id}"


class Payments:
    """Starts transactions in the caller's own database transaction, and waits for their results."""

    def __init__(
        self, settings: Settings, database: Database, gateways: Mapping[str, Gateway]
    ) -> None:
        self.gateways = gateways
        self._settings = settings
        self._database = database

    async def instruments(self, session: Session, owner: str) -> list[Instrument]:
        return [
            instrument
            for g in self.gateways.values()
            for instrument in await g.instruments(session, owner)
        ]

    async def begin(
        self,
        session: Session,
        operation: AskedOperation,
        owner: str,
        instrument_id: str,
        amount_minor: int,
        currency: str,
        subject: str | None = None,
    ) -> Transaction:
        """An authorize, preauthorize, authorizeOrPreauthorize or credit, on a stored instrument."""
        if operation in FOLLOWS:
            raise RefusedError(f"{operation} needs the transaction that it follows")
        own = {
            instrument.id: self.gateways[instrument.gateway]
            for instrument in await self.instruments(session, owner)
        }
        takers = (
            gateway for gateway in self.gateways.values() if gateway.takes_unstored(instrument_id)
        )
        gateway = own.get(instrument_id) or next(takers, None)
        if gateway is None:
            raise NotFoundError(f"{owner} has no active instrument {instrument_id!r}")
        gateway.check_currency(currency)
        transaction = Transaction(
            id=new_id("tx"),
            gateway=gateway.name,
            operation=gateway.choose(operation),
            instrument=instrument_id,
            amount_minor=amount_minor,
            currency=currency,
            subject=subject,
        )
        return await self._queue(session, Order(transaction, None))

    async def follow(
        self,
        session: Session,
        operation: Operation,
        parent_id: str,
        amount_minor: int | None = None,
        subject: str | None = None,
    ) -> Transaction:
        """A capture, reverse or refund. With no amount, all that is left."""
        if operation not in FOLLOWS:
            raise RefusedError(f"{operation} follows no other transaction")
        await lock_entities(session, [entity_of(parent_id)])
        parent = await transaction_by_id(session, parent_id)
        if parent.subject and not subject:
            raise RefusedError(
                f"{parent_id} belongs to {parent.subject}: use that payment's routes"
            )
        if parent.gateway not in self.gateways:
            raise RefusedError(f"the gateway {parent.gateway} is off")
        sql = "SELECT * FROM payment_transactions WHERE parent_id = %(id)s"
        siblings = await session.structs(Transaction, sql, id=parent_id)
        transaction = Transaction(
            id=new_id("tx"),
            gateway=parent.gateway,
            operation=self.gateways[parent.gateway].choose(operation),
            instrument=parent.instrument,
            parent_id=parent_id,
            amount_minor=amount_that_may_follow(operation, parent, siblings, amount_minor),
            currency=parent.currency,
            subject=subject,
        )
        return await self._queue(session, Order(transaction, parent))

    async def result(self, transaction_id: str, mode: Mode) -> Transaction:
        """In sync mode, after the gateway's answer or the end of our patience."""

        async def read() -> Transaction:
            async with self._database.session() as session:
                return await transaction_by_id(session, transaction_id)

        patience = self._settings.paystream_api_wait_seconds if mode == "sync" else 0
        return await poll(read, lambda transaction: transaction.is_answered, patience)

    async def _queue(self, session: Session, order: Order) -> Transaction:
        transaction, settings = order.transaction, self._settings
        receiver = receiver_of(transaction.gateway)
        await lock_entities(session, [receiver])
        room = settings.payments_workers + settings.payments_queue_capacity
        if await session.value(_QUEUED, receiver=receiver) >= room:
            raise BusyError(f"the queue for {transaction.gateway} is full; nothing was sent")
        await session.rows(_INSERT, transaction=as_json(transaction))
        book = Book()
        book.want(
            Effect(
                key=key_of(transaction),
                flow=FLOW,
                entity=entity_of(transaction.id),
                receiver=receiver,
                kind=EXECUTE,
                request=as_json(order),
            )
        )
        await save_book(session, book)
        return transaction


async def transaction_by_id(session: Session, transaction_id: str) -> Transaction:
    sql = "SELECT * FROM payment_transactions WHERE id = %(id)s"
    if found := await session.structs(Transaction, sql, id=transaction_id):
        return found[0]
    raise NotFoundError(f"there is no payment transaction {transaction_id!r}")
