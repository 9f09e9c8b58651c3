"""An operator's actions. Each goes into the audit log in the transaction that carries it out."""

from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from functools import partial
from hashlib import sha256
from typing import Literal, TypedDict

from paystream.carts.replay import CONSUMERS as CART_CONSUMERS
from paystream.db.database import Session
from paystream.effects import operator as effects
from paystream.effects.book import Entry
from paystream.effects.model import Decision, Effect, SignedIn
from paystream.effects.rulings import Ruling
from paystream.effects.store import add_journal_entries
from paystream.errors import NotFoundError, OperatorError
from paystream.flows import holds
from paystream.kafka.positions import parse_start
from paystream.operating import dead_letters as letters
from paystream.operating import receivers, restore, unknowns
from paystream.operating.dispositions import check_no_call_is_left
from paystream.operating.edits import note_edit
from paystream.operating.replays import ReplayRequest, ask_for_replay
from paystream.services import Services
from schemas.events import MAX_ID_LENGTH, DeadLetter
from schemas.topics import READERS

Selection = Sequence[str] | letters.Filter
"""Letters' ids, or a filter."""


class LetterResult(TypedDict):
    """`result` is `redriven` or `discarded`, or says why not."""

    id: str
    result: str


@dataclass(frozen=True)
class Desk:
    """What one operator can do, for one stated reason."""

    services: Services
    decision: Decision

    async def resolve(
        self, key: str, happened: bool, result: str | None = None, sends: int | None = None
    ) -> Effect:
        """`sends` is the count that the operator saw. Their word does not cover a later send."""

        async def work(session: Session) -> Effect:
            effect = await effects.resolve(
                session,
                self.services.planners,
                key,
                happened=happened,
                decision=self.decision,
                result=result,
            )
            if sends not in (None, effect.sends):  # checked under the lock, and rolled back
                raise OperatorError(f"{key} is now at send {effect.sends}: check it again")
            return effect

        return await self.services.database.atomically(work)

    async def resolve_many(
        self, rulings: Sequence[Ruling], *, dry_run: bool = False
    ) -> unknowns.Batch:
        """All of them, or none: BadRowsError names each that cannot be applied."""
        return await unknowns.resolve_many(self.services, rulings, self.decision, dry_run=dry_run)

    async def look_up_again(
        self, selection: Sequence[str] | effects.Which, *, dry_run: bool = False
    ) -> unknowns.Batch:
        """It never sends. A call that cannot be asked about stays as it is, with the reason."""
        return await unknowns.look_up_again(
            self.services, selection, self.decision, dry_run=dry_run
        )

    async def cancel(self, key: str) -> None:
        await self.services.database.atomically(
            lambda session: effects.cancel(session, self.services.planners, key, self.decision)
        )

    async def doubt(self) -> int:
        return await self.services.database.atomically(
            lambda session: restore.doubt_open_effects(session, self.decision)
        )

    async def decide(self, review_id: str, choice: str) -> None:
        async def work(session: Session) -> None:
            await check_no_call_is_left(session, self.services.planners, review_id)
            await effects.decide(session, self.services.planners, review_id, choice, self.decision)
            await restore.doubt_what_follows(session, review_id, self.decision)

        await self.services.database.atomically(work)

    async def settle_held(
        self, payment_id: str, to: Literal["completed", "refunded"], reversal_returned: bool = False
    ) -> None:
        async with self.services.database.transaction() as session:
            for held in holds(self.services.flows) if payment_id.isprintable() else ():
                if await held.settle(session, payment_id, to, self.decision, reversal_returned):
                    return
        raise NotFoundError(f"there is no payment {payment_id!r}")

    async def redrive(
        self, selection: Selection, corrected: bytes | None = None, limit: int | None = None
    ) -> list[LetterResult]:
        if corrected is not None and (isinstance(selection, letters.Filter) or len(selection) != 1):
            raise OperatorError("a corrected body goes with exactly one letter's id")

        async def again(letter_id: str) -> None:
            if corrected is None:
                await letters.redrive(self.services, letter_id, self.decision)
            else:
                await self.mend(letter_id, corrected)

        return await self._each(selection, limit, again, "redriven")

    async def mend(self, letter_id: str, corrected: bytes) -> None:
        """Redrive a webhook with another body. A mask left in its place gets its value back."""
        # The operator has replaced the provider's word, and the audit log must show it.
        which = f"with a corrected body, SHA-256 {sha256(corrected).hexdigest()[:16]}"
        decision = Decision(self.decision.actor, f"{self.decision.reason[:900]} ({which})")
        note = partial(note_edit, self.services, self.decision)
        await letters.redrive(self.services, letter_id, decision, corrected, note)

    async def discard(self, selection: Selection, limit: int | None = None) -> list[LetterResult]:
        return await self._each(
            selection,
            limit,
            lambda letter_id: letters.discard(self.services, letter_id, self.decision),
            "discarded",
        )

    async def set_paused(self, receiver: str, paused: bool) -> list[str]:
        async def work(session: Session) -> list[str]:
            if not paused and receiver.isprintable():
                await restore.doubt_before_resuming(session, receiver, self.decision)
            return await receivers.set_paused(session, receiver, paused, self.decision)

        return await self.services.database.atomically(work)

    async def ask_for_replay(
        self,
        consumer: str,
        start: str,
        cart: str | None,
        dry_run: bool,
        preview_id: str | None = None,
    ) -> str:
        request = self._replay(consumer, start, cart, dry_run)
        return await self.services.database.atomically(
            lambda session: ask_for_replay(session, request, preview_id)
        )

    async def begin_replay(self, consumer: str, start: str, cart: str | None) -> None:
        """For a caller that runs it itself. One that is cut off has changed things all the same."""
        await self._note(self._replay(consumer, start, cart, False).audit_entry("replay"))

    async def reveal(self, letter: DeadLetter) -> letters.LetterRow:
        who = self.decision
        await self._note(Entry(f"letter:{letter.id}", letter.id, "revealed", who.reason, who.actor))
        return letters.describe_letter(letter, reveal=True)

    def _replay(self, consumer: str, start: str, cart: str | None, dry_run: bool) -> ReplayRequest:
        if (consumer := consumer.lower()) not in READERS:
            raise OperatorError(f"the consumers are: {', '.join(READERS)}")
        parse_start(start)
        if cart is not None and consumer not in CART_CONSUMERS:
            raise OperatorError(f"only these can replay one cart: {', '.join(CART_CONSUMERS)}")
        if cart and not (cart.isprintable() and len(cart) <= MAX_ID_LENGTH):
            raise OperatorError(f"a cart token has at most {MAX_ID_LENGTH} printable characters")
        return ReplayRequest(
            consumer=consumer,
            start=start,
            cart=cart,
            dry_run=dry_run,
            actor=str(self.decision.actor),
            is_signed_in=isinstance(self.decision.actor, SignedIn),
            reason=self.decision.reason,
        )

    async def _note(self, entry: Entry) -> None:
        async with self.services.database.session() as session:
            await add_journal_entries(session, [entry])

    async def _each(
        self,
        selection: Selection,
        limit: int | None,
        action: Callable[[str], Awaitable[None]],
        success: str,
    ) -> list[LetterResult]:
        """One letter that cannot be moved does not stop the others."""
        if isinstance(selection, letters.Filter):
            async with self.services.database.session() as session:
                selection = [
                    row["id"] for row in await letters.list_letters(session, selection, limit)
                ]
        results: list[LetterResult] = []
        for letter_id in selection:
            try:
                await action(letter_id)
                results.append({"id": letter_id, "result": success})
            except OperatorError as error:
                results.append({"id": letter_id, "result": str(error)})
        return results
