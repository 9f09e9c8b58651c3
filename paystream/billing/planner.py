"""What follows from a change to a user's pages and charges."""

from functools import cached_property

from paystream.billing.charges import follow_charges
from paystream.billing.elsewhere import follow_answers
from paystream.billing.registration import follow_pages
from paystream.db.database import Session
from paystream.effects.book import Book
from paystream.effects.store import PlainPlanner
from paystream.settings import Settings
from paystream.vault import Vault


class BillingPlanner(PlainPlanner):
    def __init__(self, settings: Settings) -> None:
        self._settings = settings

    async def follow_up(self, session: Session, book: Book) -> None:
        await follow_pages(session, book, lambda: self._vault)
        await follow_answers(session, book)
        await follow_charges(session, book)

    @cached_property
    def _vault(self) -> Vault:
        """Only the storing of a card needs the keys, so an operator's command may lack them."""
        return Vault(self._settings)
