"""The interface of a shop gateway. `docs/adding-a-gateway.md` walks through it."""

from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Any, ClassVar, Literal, Protocol, Self

from paystream.effects.model import Details, Done, Outcome, Unknown
from paystream.effects.replies import excerpt
from paystream.http import HttpClient
from paystream.ids import stable_id
from paystream.settings import Settings
from paystream.shop.finding import Finding
from paystream.shop.standing import Looked
from paystream.webhooks.source import Source, with_url_secret
from schemas.events import GatewayNotice

ROUTES = "/a2/commerce/payment"


@dataclass(frozen=True)
class Attempt:
    """One try at paying, as far as we know it."""

    id: str
    order_id: str
    amount_minor: int
    currency: str
    attempt_ref: str | None = None
    provider_ref: str | None = None
    receipt: str | None = None
    gross_minor: int | None = None
    refunded_minor: int = 0
    refund: "Refund | None" = None
    """The refund that we have asked for, while it is open."""
    failed_refunds: "tuple[Refund, ...]" = ()
    refunds: Mapping[str, int] = field(default_factory=dict)
    is_verified: bool = False
    collecting_since: datetime | None = None
    cause: str | None = None
    terms: Mapping[str, str] | None = None


@dataclass(frozen=True)
class Refund:
    """A refund that we ask for. Its `id` is the source of any idempotency key."""

    id: str
    amount_minor: int
    total_minor: int
    """The refunded sum once this one is done."""
    reference: str | None = None


@dataclass(frozen=True)
class Opened(Details):
    """The gateway has opened the attempt."""

    attempt_ref: str | None
    next_step: Mapping[str, str] = field(default_factory=dict)
    """What the buyer's browser needs, such as a `redirect_url`."""
    terms: Mapping[str, str] | None = None
    """The settings that it was opened under. They come back with the attempt."""


@dataclass(frozen=True)
class Accepted(Details):
    """The gateway will decide on the refund later, and tell us."""

    reference: str | None = None


@dataclass(frozen=True)
class Declined(Details):
    """The gateway said no to opening an attempt, or to a refund. That is final."""

    reason: str
    is_on_record: bool = False
    """Its record of this very refund says so. Only that counts after a send with no answer."""


def found(finding: Finding) -> Done:
    return Done(finding.status, finding)


def declined(reason: object, *, is_on_record: bool = False) -> Done:
    said = excerpt(str(reason))
    return Done(f"declined: {said}", Declined(said, is_on_record))


@dataclass(frozen=True)
class Account:
    """Whose access token it is. Build it with `of`."""

    name: str
    key: str

    @classmethod
    def of(cls, name: str, address: str, *credentials: str) -> Self:
        """The key is stored, so it holds only a digest. Any change gives another key."""
        return cls(name, f"{name}:{stable_id(address, *credentials)}")


class Tokens(Protocol):
    """Access tokens, shared between all workers."""

    async def get(
        self,
        account: Account,
        fetch: Callable[[], Awaitable[tuple[str, float]]],
        stale: str | None = None,
    ) -> str:
        """A valid access token other than `stale`. `fetch` gives a new one and its seconds."""


class ShopGateway:
    """`open`, `verify` and `refund` run as effects, each gateway with slots of its own.

    Besides the outcomes that each names, any may return Unavailable, or let a CallError escape.
    """

    name: ClassVar[str]
    settings_prefix: ClassVar[str | None] = None
    """It is on if a setting with this prefix is set. With None it is always on."""
    confirmed_by: ClassVar[Literal["browser", "staff"] | None] = None
    """Who may call `confirm`. The authority modes apply where it is the browser."""
    open_is_repeatable: ClassVar[bool] = True
    """False where opening prompts the buyer, so that one with no answer is never sent again."""
    shared_for: ClassVar[timedelta] = timedelta(minutes=3)
    """For this long, a repeated `init` gets the attempt that is open."""
    restarts_after: ClassVar[tuple[str, ...]] = ()
    """The causes that the buyer can mend in the same attempt."""
    receipt_means_paid: ClassVar[bool] = False
    """It gives a receipt number only for money that it has taken."""
    calls_per_second: ClassVar[float | None] = None
    looks_per_second: ClassVar[float | None] = None
    """For `look`, which comes in bulk, where it must leave room for the other calls."""

    def __init__(self, settings: Settings, tokens: Tokens) -> None:
        self.settings = settings
        self.tokens = tokens
        self.http = HttpClient(settings.shop_timeout_seconds)

    @classmethod
    def sources(cls, settings: Settings) -> Sequence[Source]:
        """Its `callback` and `webhook` routes, which the ingress serves."""
        return ()

    def check_open(self, amount_minor: int, currency: str, buyer: Mapping[str, str]) -> None:
        """Raise RefusedError for what it cannot take. No call is made here."""

    def check_refund(self, attempt: Attempt, amount_minor: int) -> None:
        """Likewise."""

    def whom_it_prompts(self, buyer: Mapping[str, str]) -> object:
        """An attempt is shared only by the `init` calls for which this is equal."""
        return None

    def would_accept(self, attempt: Attempt) -> bool:
        """False for an open attempt whose payment would no longer count. It is not shared."""
        return True

    async def open(self, attempt: Attempt, buyer: Mapping[str, str]) -> Outcome:
        """`Done(details=Opened(...))`, or `declined`."""
        return Done(details=Opened(None))

    async def verify(
        self, notice: GatewayNotice, known: Attempt | None, collect: Attempt | None
    ) -> Outcome:
        """Ask the gateway. It must be safe to repeat.

        Return `found`; NotYet while the gateway is undecided; or a bare Done for something that is
        not ours. `known` is the attempt that the notice's references match. `collect` is set where
        money that the buyer has approved may now be taken, if it is that order's and that amount.
        It is always None for a gateway that has a `collect` method, which is the safer way.
        """
        raise NotImplementedError

    async def collect(self, attempt: Attempt) -> Outcome:
        """Take the money of a finding that `is_approved`, and answer as `verify` does.

        No other collection for the order can begin meanwhile. It must be safe to repeat.
        """
        raise NotImplementedError

    @property
    def collects_apart(self) -> bool:
        return type(self).collect is not ShopGateway.collect

    async def refund(self, attempt: Attempt, refund: Refund) -> Outcome:
        """`found` with the refund in it, `Done(details=Accepted(...))`, `declined`, or Unknown."""
        raise NotImplementedError

    async def settle_refund(self, attempt: Attempt, refund: Refund) -> Outcome:
        """After a refund with no clear answer. Return NotYet only if a resend is harmless.

        From then on, `declined` counts only with `is_on_record`.
        """
        return Unknown("the refund got no clear answer", needs_person=True)

    async def follow_refund(self, notice: GatewayNotice, attempt: Attempt) -> Outcome:
        """Ask about `attempt.refund`, which it has accepted. Answer as `verify` does."""
        return await self.verify(notice, attempt, None)

    async def look(self, attempt: Attempt) -> Looked:
        """For `paystream reconcile`. Unlike `verify`, it must only read."""
        return Unknown("it has no lookup")

    def address(self, path: str, secret_setting: str) -> str:
        """One of our routes as the gateway must call it."""
        secret = self.settings.secrets(secret_setting)[0]
        return with_url_secret(self.settings.text("PAYSTREAM_PUBLIC_URL") + path, secret)

    async def close(self) -> None:
        await self.http.close()


def at(value: Any, *path: str | int) -> Any:
    """What lies at a path in a gateway's JSON, or None."""
    for step in path:
        try:
            value = None if isinstance(value, str) else value[step]
        except (LookupError, TypeError):
            return None
    return value


def text_at(value: Any, *path: str | int) -> str | None:
    found = at(value, *path)
    return excerpt(str(found), 2000) or None if type(found) in (str, int) else None
