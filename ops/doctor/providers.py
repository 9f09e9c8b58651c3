"""Whether each provider that is on has the settings that the roles need."""

import re
from collections.abc import Callable, Iterator

from api.app import create_app
from ops.doctor.finding import Finding, fault, ok, skipped, warning
from paystream.catalogue import open_proofs, webhook_sources
from paystream.checkout.clients import is_on as has_checkout
from paystream.db.database import database_url
from paystream.errors import SetupError
from paystream.providers.mercadopago.owners import BALLBOX_KEY, Owners
from paystream.services import Services
from paystream.settings import Settings
from paystream.vending.model import RECEIVER as MERCADOPAGO
from paystream.webhooks.source import Source
from sinks import checkout
from sinks.role import parts_of

_FIRST_WORD_OF_SETTING = re.compile(r"\b([A-Z]+_)[A-Z_]+")
_LONG_ENOUGH = 16
_NOT_PROVIDERS = {"PAYSTREAM_", "KAFKA_", "DATABASE_"}
# The carts have the other FLUID_ and MOOLA_ settings.
_CHECKOUT = {"FLUID_API_", "FLUID_CALLBACK_", "FLUID_CHECKOUT_", "MOOLA_CHECKOUT_", "MOOLA_USERS_"}

_MEND_PROVIDER = "Set it as docs/settings.md says, or unset all the settings of that provider."
_MEND_CHECKOUT = (
    "The Moola checkout is on, and needs them all: see docs/settings.md. To turn it off, unset "
    f"{', '.join(f'{prefix}*' for prefix in sorted(_CHECKOUT))}."
)
_MEND_KEY = (
    "Point it at a readable copy of the private key whose public half Moola has. "
    "`openssl rsa -in KEY -out NEW` writes one in PEM with no password."
)
_MEND_FILE = {
    "MOOLA_CHECKOUT_KEY_FILE": _MEND_KEY,
    "MOOLA_USERS_KEY_FILE": _MEND_KEY,
    "MERCADOPAGO_TENANTS_FILE": (
        'Let the roles read the file, and write it as {"OWNER_KEY": {"access_token": "..."}}: see '
        "docs/vending.md. A running role keeps the last good one, but none can start."
    ),
    "PAYPAL_CA_FILE": "Point it at a readable PEM file of roots, or unset it to trust certifi's.",
}

_Wiring = Callable[[Services], object]


async def check_settings(settings: Settings) -> list[Finding]:
    findings = [*await _start_up_faults(settings), *_closed_routes(settings)]
    if all(finding.status == "warning" for finding in findings):
        findings.insert(0, ok("settings", "every provider that is on has what it needs to start"))
    return findings


async def _start_up_faults(settings: Settings) -> list[Finding]:
    """The roles stop at their first complaint. To hear the next, switch that provider off."""
    try:
        database_url(settings)
    except SetupError:
        return [skipped("settings", "the providers' settings are checked once DATABASE_URL is set")]
    findings: list[Finding] = []
    off: set[str] = set()
    while problem := await _first_complaint(_without(settings, off | _CHECKOUT), _wire_the_roles):
        named = set(_FIRST_WORD_OF_SETTING.findall(problem)) - _NOT_PROVIDERS
        if named & off:
            break  # it misses what we took away
        findings.append(_fault(problem, _MEND_PROVIDER))
        if not named:
            break
        off |= named
    # Apart, because it also needs ByDesign's settings, and switching those off would hide it.
    for wire in (checkout.parts, create_app) if has_checkout(settings) else ():
        problem = await _first_complaint(_without(settings, off - {"BY_"}), wire)
        if problem and all(problem != finding.detail for finding in findings):
            findings.append(_fault(problem, _MEND_CHECKOUT))
    return findings


def _fault(problem: str, usual_remedy: str) -> Finding:
    return fault("settings", problem, _MEND_FILE.get(problem.partition(":")[0], usual_remedy))


def _wire_the_roles(services: Services) -> None:
    parts_of(services)
    create_app(services)
    webhook_sources(services.settings)


async def _first_complaint(settings: Settings, wire: _Wiring) -> str | None:
    """Wiring opens no connection."""
    try:
        async with Services(settings) as services:
            wire(services)
    except SetupError as error:
        path = settings.mercadopago_tenants_file  # an OSError quotes it
        return str(error).removesuffix(f": {str(path)!r}")
    return None


def _without(settings: Settings, prefixes: set[str]) -> Settings:
    fields = Settings.model_fields.items()
    return settings.model_copy(
        update={name: it.default for name, it in fields if name.upper().startswith((*prefixes,))}
    )


def _closed_routes(settings: Settings) -> Iterator[Finding]:
    if settings.paystream_api_token is None:
        detail = "PAYSTREAM_API_TOKEN is not set, so the operator routes refuse every call"
        yield warning("settings", detail, "Set it for the API; try `openssl rand -hex 32`.")
    try:
        sources = webhook_sources(settings)
    except SetupError:
        return  # `_first_complaint` meets it too
    for name, source in {source.secret_setting: source for source in sources}.items():
        if source.provider == MERCADOPAGO:
            yield from _owners_without_secrets(settings)
        elif open_proofs(source, settings):
            yield from _weaker_proofs(source, settings)
        elif settings.has_any(name.partition("_")[0] + "_"):
            remedy = "Set it for the ingress, as docs/settings.md says."
            yield fault("settings", source.why_closed, remedy)
        else:
            yield warning("settings", source.why_closed, f"Set it if you use {source.provider}.")


def _weaker_proofs(source: Source, settings: Settings) -> Iterator[Finding]:
    for name in (proof.secret_setting for proof in source.weaker_proofs):
        secrets = settings.secrets(name)
        if any(len(secret) < _LONG_ENOUGH for secret in secrets):
            detail = f"{name} admits a webhook by itself, and has under {_LONG_ENOUGH} characters"
            yield warning("settings", detail, "Change it; try `openssl rand -hex 32`.")
        if secrets and settings.secrets(source.secret_setting):
            detail = f"{name} admits unsigned webhooks, although {source.secret_setting} is set"
            yield warning("settings", detail, f"Unset {name} once {source.provider} signs.")


def _owners_without_secrets(settings: Settings) -> Iterator[Finding]:
    """Each owner has a secret of its own, and can sell without one."""
    lacking = [key for key, owner in Owners(settings).all().items() if not owner.webhook_secrets]
    result = "webhooks are refused, and only polling finds payments"
    if BALLBOX_KEY in lacking:
        lacking.remove(BALLBOX_KEY)
        detail = f"BALLBOX_MERCADOPAGO_WEBHOOK_SECRET is not set, so that owner's {result}"
        yield warning("settings", detail, "Set it for the ingress, as docs/settings.md says.")
    if lacking:
        detail = f"tenants with no webhook_secret: {len(lacking)}. Their {result}"
        yield warning("settings", detail, "Give each one in MERCADOPAGO_TENANTS_FILE.")
