"""A whole flow: gift vouchers, bought from an outside issuer. docs/adding-a-flow.md explains it.

export PYTHONPATH=$PWD/examples PAYSTREAM_EXTRA_FLOWS=vouchers:VOUCHERS
export FLOW_VOUCHERS_URL=https://issuer.example/vouchers
"""

from collections.abc import Sequence
from datetime import datetime
from typing import TypedDict

from fastapi import APIRouter, Response
from pydantic import BaseModel, HttpUrl

from api import (
    AppServices,
    Body,
    Currency,
    IdempotencyKey,
    Name,
    Number,
    answer,
    answers,
    guarded_router,
)
from paystream import (
    OWN_ID,
    Disposed,
    Disposer,
    Disposition,
    Evidence,
    Finished,
    Flow,
    Lookup,
    OperatorError,
    Progress,
    Reply,
    Section,
    Services,
    Settings,
    View,
    evidence_of,
    once,
    progress_of,
    reconcile,
    stable_id,
)
from paystream.db import Session
from paystream.effects import (
    Answers,
    Book,
    Done,
    Effect,
    Outcome,
    PlainPlanner,
    Planner,
    Receiver,
    Refused,
    Unknown,
)
from paystream.webhooks import exact_json
from schemas import PAYMENT_EVENTS, PaymentEvent, Publication
from sinks import Part, retry_policy

NAME, RECEIVER, ISSUE = "vouchers", "voucher-issuer", "issue"

VOUCHERS = Flow(
    name=NAME,
    settings=("FLOW_VOUCHERS_",),
    turned_on_by=("FLOW_VOUCHERS_URL",),
    tables="""CREATE TABLE IF NOT EXISTS vouchers (
                  id text PRIMARY KEY, amount_minor bigint NOT NULL, currency text NOT NULL,
                  created_at timestamptz NOT NULL DEFAULT now(), issued_at timestamptz);
              SELECT watch_payments('vouchers', $$'voucher:' || id$$)""",
    routers=f"{__name__}:routers",
    sinks=f"{__name__}:sinks",
    planners=f"{__name__}:planners",
    views=f"{__name__}:VIEWS",
    dispositions=f"{__name__}:DISPOSERS",
    status=f"{__name__}:STATUS",
    reconciler=f"{__name__}:Reconciler",
)


class VoucherSettings(BaseModel):
    flow_vouchers_url: HttpUrl


class Voucher(TypedDict):
    id: str
    amount_minor: int
    currency: str
    created_at: datetime
    issued_at: datetime | None


async def load(session: Session, ids: list[str]) -> list[Voucher]:
    return await session.structs(Voucher, "SELECT * FROM vouchers WHERE id = ANY(%(ids)s)", ids=ids)


# The route stores the voucher and the wish to have it issued, in one transaction.

router = guarded_router(NAME, "/v1")


class NewVoucher(Body):
    id: Name
    amount_minor: Number
    currency: Currency


@router.post("/vouchers", status_code=202, responses=answers({202: Voucher}, 409))
async def buy(body: NewVoucher, idempotency_key: IdempotencyKey, services: AppServices) -> Response:
    async def work(session: Session) -> Voucher:
        sql = """INSERT INTO vouchers VALUES (%(id)s, %(amount_minor)s, %(currency)s)
                 ON CONFLICT DO NOTHING RETURNING *"""
        if not (made := await session.structs(Voucher, sql, **body.model_dump())):
            raise OperatorError(f"there is already a voucher {body.id}")
        call = Effect(
            key=f"{RECEIVER}:{ISSUE}:{body.id}",
            flow=NAME,
            entity=f"voucher:{body.id}",
            receiver=RECEIVER,
            kind=ISSUE,
            request=exact_json(body.model_dump()).decode(),
        )
        await VoucherPlanner().want(session, [call])
        return made[0]

    request = NAME, body.model_dump()
    return answer(await once(services.database, idempotency_key, request, work), status=202)


def routers(services: Services) -> list[APIRouter]:
    return [router] if VOUCHERS.is_on(services.settings) else []


# The handler makes the call, and says what became of it.

ISSUER = Answers(
    "The issuer", "FLOW_VOUCHERS_URL", {(202, None): "unknown", (422, None): "refused"}
)


class IssueHandler:
    def __init__(self, services: Services) -> None:
        self._http = services.http
        self._url = str(services.settings.of_flow(VoucherSettings).flow_vouchers_url)

    async def perform(self, effect: Effect) -> Outcome:
        said = ISSUER.read(await self._send(effect), None)
        if said.meaning == "done":
            return Done()
        return Refused(said.words, is_final=True) if said.meaning == "refused" else said.of_a_call()

    async def settle(self, effect: Effect) -> Outcome:
        """A resend under the same key. Only a yes says what became of the first call."""
        said = ISSUER.read(await self._send(effect), None)
        return Done() if said.meaning == "done" else Unknown(said.words)

    async def _send(self, effect: Effect) -> Reply:
        headers = {"Idempotency-Key": stable_id(effect.key)}
        return await self._http.send("POST", self._url, effect.request.encode(), headers)


def sinks(services: Services) -> list[Part]:
    receiver = Receiver(
        RECEIVER, {ISSUE: IssueHandler(services)}, 4, retry_policy(services.settings)
    )
    return [Part(RECEIVER, receiver=receiver)]


# The planner runs in the transaction that records an outcome, a person's included.


class VoucherPlanner(PlainPlanner):
    async def follow_up(self, session: Session, book: Book) -> None:
        ids = [effect.entity.removeprefix("voucher:") for effect, _ in book.just_done(ISSUE)]
        sql = """UPDATE vouchers SET issued_at = now()
                 WHERE id = ANY(%(ids)s) AND issued_at IS NULL RETURNING *"""
        for voucher in await session.structs(Voucher, sql, ids=ids):
            event = PaymentEvent(
                event_id=stable_id(NAME, voucher["id"]),
                flow=NAME,
                provider=RECEIVER,
                kind="completed",
                reference=voucher["id"],
                payment_id=voucher["id"],
                amount_minor=voucher["amount_minor"],
                currency=voucher["currency"],
                occurred_at=book.now,
            )
            book.publications.append(Publication(PAYMENT_EVENTS, voucher["id"], event))


def planners(_settings: Settings) -> dict[str, Planner]:
    return {NAME: VoucherPlanner()}


# Where each voucher stands. One that waits past its deadline is put before a person.


def disposition_of(voucher: Voucher, evidence: Evidence) -> Disposition:
    if voucher["issued_at"]:
        return Finished("it is issued")
    calls = evidence.book.effects_of(f"voucher:{voucher['id']}").values()
    what, advice = "the issuer", "Look the voucher up at the issuer"
    return evidence.calls(calls, what) or evidence.wait(what, voucher["created_at"], advice)


async def dispose(session: Session, settings: Settings, ids: list[str]) -> list[Disposed]:
    evidence = await evidence_of(session, settings, [f"voucher:{it}" for it in ids])
    return [
        Disposed(
            f"voucher:{it['id']}",
            "voucher",
            it["amount_minor"],
            it["currency"],
            disposition_of(it, evidence),
        )
        for it in await load(session, ids)
    ]


DISPOSERS = (Disposer("voucher", dispose),)


# What operators see.


class VoucherStory(Voucher, Progress):
    pass


class VoucherView(View[VoucherStory]):
    kind = "voucher"
    lookups = (Lookup(OWN_ID, "id", "vouchers WHERE id"),)

    async def story(self, session: Session, thing_id: str) -> VoucherStory:
        [voucher] = await load(session, [thing_id])
        return {**voucher, **await progress_of(session, f"voucher:{thing_id}")}


async def count(session: Session) -> dict[str, int]:
    sql = "SELECT count(issued_at) AS issued, count(*) - count(issued_at) AS open FROM vouchers"
    return (await session.rows(sql))[0]


VIEWS = (VoucherView,)
STATUS = (Section(NAME, "Vouchers", dict[str, int], count),)


class Reconciler(reconcile.Flow):
    """Each issued voucher must be on `payments.events`, with its amount."""

    name = NAME
    prefix = "voucher"
    event_flows = (NAME,)
    subjects_sql = """SELECT id AS subject FROM vouchers
                      WHERE issued_at >= %(start)s AND issued_at < %(until)s"""

    async def settlements(
        self, session: Session, subjects: list[str]
    ) -> Sequence[reconcile.Settlement]:
        return [
            reconcile.Settlement(
                subject=voucher["id"],
                name=f"voucher {voucher['id']}",
                event_ids=(stable_id(NAME, voucher["id"]),),
                kinds=("completed",),
                net_minor=voucher["amount_minor"],
                currency=voucher["currency"],
                first_at=voucher["created_at"],
                last_at=voucher["issued_at"],
            )
            for voucher in await load(session, subjects)
            if voucher["issued_at"]
        ]
