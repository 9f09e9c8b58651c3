"""An effect whose receiver is our own database."""

from collections.abc import Awaitable, Callable

from paystream.db.database import Database, Session
from paystream.effects.model import Done, Effect, NotYet, Outcome, Refused
from paystream.effects.store import PlainPlanner
from paystream.effects.transitions import done
from paystream.errors import UnavailableError, describe


class LocalHandler:
    """The work and the mark that it is done commit together, so it is never really unknown."""

    is_repeatable = True

    def __init__(
        self, database: Database, work: Callable[[Session, Effect], Awaitable[None]]
    ) -> None:
        self._database = database
        self._work = work

    async def perform(self, effect: Effect) -> Outcome:
        async def work_and_mark(session: Session) -> None:
            async with PlainPlanner().open(session, [effect.entity]) as book:
                present = book.effects_of(effect.entity)[effect.key]
                if present.state != "done":
                    await self._work(session, effect)
                    book.put(done(present, None))

        try:
            await self._database.atomically(work_and_mark)
        except UnavailableError:
            raise
        except Exception as error:
            return Refused(describe(error))
        return Done()

    async def settle(self, effect: Effect) -> Outcome:
        return NotYet("it was cut off before it committed", wait=0)
