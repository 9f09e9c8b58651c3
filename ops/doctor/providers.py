"""Whether each provider that is on has the settings that the roles need."""

import re
from collections.abc import Iterator

from api.app import create_app
from ops.doctor.finding import Finding, fault, ok, skipped, warning
from paystream.db.database import database_url
from paystream.errors import SetupError
from paystream.providers.catalogue import webhook_sources
from paystream.services import Services
from paystream.settings import Settings
from sinks.role import parts_of

_FIRST_WORD_OF_SETTING = re.compile(r"\b([A-Z]+_)[A-Z_]+")
_NOT_PROVIDERS = {"PAYSTREAM_", "KAFKA_", "DATABASE_"}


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
    while problem := await _first_complaint(_without(settings, off)):
        named = set(_FIRST_WORD_OF_SETTING.findall(problem)) - _NOT_PROVIDERS
        if named & off:
            break  # it misses what we took away
        remedy = "Set it as docs/settings.md says, or unset all the settings of that provider."
        findings.append(fault("settings", problem, remedy))
        if not named:
            break
        off |= named
    return findings


async def _first_complaint(settings: Settings) -> str | None:
    """Wires the roles' parts, which opens no connection."""
    try:
        async with Services(settings) as services:
            parts_of(services)
            create_app(services)
            webhook_sources(settings)
    except SetupError as error:
        return str(error)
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
    for name, provider in {it.secret_setting: it.provider for it in sources}.items():
        if not settings.secrets(name):
            detail = f"{name} is not set, so its routes refuse every webhook"
            if settings.has_any(name.partition("_")[0] + "_"):
                yield fault("settings", detail, "Set it for the ingress, as docs/settings.md says.")
            else:
                yield warning("settings", detail, f"Set it if you use {provider}.")
