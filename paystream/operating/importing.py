"""Importing the Rails droplet's table. The whole file is checked before any of it is written.

Each cart then goes in whole, in a batch's transaction, so an import that is cut off is finished by
running it again.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import partial
from typing import BinaryIO, Literal, get_args

from paystream.carts.cover import total_of
from paystream.carts.links import remind_of_links
from paystream.carts.plan import FLOW, Progress, entity_of
from paystream.carts.rails_rows import COLUMNS, REQUIRED, STATUSES, RailsCart, RowReader
from paystream.carts.store import CartPlanner, CartRow, load_carts
from paystream.carts.taking_over import TakingOver, is_news, part_to_merge
from paystream.db.database import Session
from paystream.dead_letters.store import discard_open_letters
from paystream.effects.book import Book, Entry, letter_id
from paystream.effects.model import Decision
from paystream.effects.store import add_journal_entries
from paystream.errors import UnusableError
from paystream.providers.bydesign.requests import RECEIVER
from paystream.services import Services
from paystream.settings import Settings
from paystream.sheets import read_rows

BATCH = 500
MAX_BAD_ROWS = 20

Fate = Literal["finished", "to_send", "waiting", "unknown", "for_a_person", "already_imported"]
OnProgress = Callable[[str, int, int | None], None]
"""Gets the stage, how many rows are done, and how many there are."""

_ENTITY = "import:moola-payments"
_EXAMPLES = 5


@dataclass
class Imported:
    rows: int = 0
    fates: defaultdict[str, Counter[str]] = field(default_factory=lambda: defaultdict(Counter))
    """By the droplet's status: what becomes of its carts."""
    short_paid: int = 0
    """Orders that it posted, though their lines do not cover the total that Fluid gave."""
    short_paid_examples: list[str] = field(default_factory=list)
    is_paused: bool = False
    """Whether ByDesign was."""

    def count(self, fate: str) -> int:
        return sum(fates[fate] for fates in self.fates.values())

    def table(self) -> list[dict[str, str | int]]:
        found = ((status, self.fates[status]) for status in STATUSES if status in self.fates)
        return [
            {"status": status, "rows": fates.total(), **{it: fates[it] for it in get_args(Fate)}}
            for status, fates in found
        ]


async def import_moola_payments(
    services: Services,
    file: BinaryIO,
    decision: Decision | None,
    *,
    leaves_unposted: bool = False,
    on_progress: OnProgress = lambda *_: None,
) -> Imported:
    """Without a decision it is a dry run."""
    settings = services.settings
    report = Imported(rows=check_file(settings, file, on_progress))
    rules = TakingOver(settings.by_design_credit_card_account_id, leaves_unposted)
    async with services.database.session() as session:
        sql = "SELECT true FROM receivers WHERE name IN (%(name)s, 'all') AND paused_at IS NOT NULL"
        report.is_paused = bool(await session.value(sql, name=RECEIVER))
    await _note(services, decision, f"began an import of {report.rows} rows")
    done, stage = 0, "Importing" if decision else "Comparing"
    for batch in _batches(settings, file):
        work = partial(_take_over, services, rules, batch, decision is None)
        for rails, fate, is_short in await services.database.atomically(work):
            report.fates[rails.status][fate] += 1
            report.short_paid += is_short
            if is_short and len(report.short_paid_examples) < _EXAMPLES:
                report.short_paid_examples.append(rails.token)
        on_progress(stage, done := done + len(batch), report.rows)
    await _note(services, decision, f"finished an import of {done} rows")
    return report


def check_file(settings: Settings, file: BinaryIO, on_progress: OnProgress) -> int:
    """How many rows it has. It names the bad ones by their lines."""
    reader, count, faults = _reader(settings), 0, []
    for count, row in enumerate(read_rows(file, COLUMNS, REQUIRED), 1):
        try:
            reader.cart_in(row)
        except UnusableError as error:
            token = row.cells["cart_token"][:60]
            faults.append(f"line {row.line}{f' (cart {token!a})' if token else ''}: {error}")
        if len(faults) == MAX_BAD_ROWS:
            faults.append("The rest was not checked.")
            break
        if count % BATCH == 0:
            on_progress("Checking", count, None)
    if faults:
        raise UnusableError("\n".join(["it has bad rows:", *faults]))
    if not count:
        raise UnusableError("it has a header and no rows")
    return count


def _reader(settings: Settings) -> RowReader:
    prefix, currency = settings.moola_invoice_prefix, settings.moola_default_currency
    return RowReader(prefix, currency, datetime.now(UTC))


def _batches(settings: Settings, file: BinaryIO) -> Iterator[dict[str, RailsCart]]:
    """A cart that is listed twice, as when two exports are joined, is merged twice."""
    batch: dict[str, RailsCart] = {}
    for rails in map(_reader(settings).cart_in, read_rows(file, COLUMNS, REQUIRED)):
        if len(batch) == BATCH or rails.token in batch:
            yield batch
            batch = {}
        batch[rails.token] = rails
    yield batch


async def _take_over(
    services: Services,
    rules: TakingOver,
    batch: dict[str, RailsCart],
    is_dry: bool,
    session: Session,
) -> list[tuple[RailsCart, Fate, bool]]:
    planner = services.planners[FLOW]
    assert isinstance(planner, CartPlanner)
    found = await load_carts(session, batch, lock=not is_dry)
    stored = {token: row.cart for token, row in found.items()}
    new: set[str] = set()
    letters: list[str] = []

    def enter(row: CartRow, book: Book) -> None:
        rails = batch[token := row.cart.cart_token]
        dead = [it for it in book.effects_of(entity_of(token)).values() if it.state == "dead"]
        if is_news(rails, stored.get(token), book):
            new.add(token)
        rules.enter(rails, stored.get(token), row.cart, book)
        now = book.effects_of(entity_of(token))
        letters.extend(letter_id(it.key, it.sends) for it in dead if now[it.key].state != "dead")
        if rails.saved == "all":
            row.status = "recorded"
            if row.is_new and rules.is_history(rails, row.cart, book):
                row.close()

    parts = [part_to_merge(it, stored.get(token)) for token, it in batch.items()]
    book, plans = await planner.amend(session, parts, enter, is_dry=is_dry)
    if not is_dry:
        await remind_of_links(session, parts)
        await discard_open_letters(session, letters)
    outcomes: list[tuple[RailsCart, Fate, bool]] = []
    for cart, progress in plans:
        rails, total = batch[cart.cart_token], total_of(cart, None)
        is_short = rails.is_posted and total is not None and not total.is_covered_by(rails.lines)
        is_new = rails.token in new
        fate = _fate(entity_of(rails.token), progress, book) if is_new else "already_imported"
        outcomes.append((rails, fate, is_short))
    return outcomes


def _fate(entity: str, progress: Progress, book: Book) -> Fate:
    states = {effect.state for effect in book.effects_of(entity).values()}
    if "unknown" in states:
        return "unknown"
    if "dead" in states or any(it.choice is None for it in book.reviews_of(entity).values()):
        return "for_a_person"
    if states & {"waiting", "in_flight"}:
        return "to_send"
    is_left = any(review.choice == "leave" for review in book.reviews_of(entity).values())
    is_posted = any(it.kind == "post" for it in book.effects_of(entity).values())
    return "finished" if progress.status == "recorded" and (is_posted or is_left) else "waiting"


async def _note(services: Services, decision: Decision | None, event: str) -> None:
    if decision:
        entry = Entry(_ENTITY, "moola-payments", event, decision.reason, decision.actor)
        async with services.database.session() as session:
            await add_journal_entries(session, [entry])
