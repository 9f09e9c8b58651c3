"""All the checks at once, so that servers that are down cost one wait between them."""

import asyncio
from collections.abc import Awaitable

from ops.doctor.database import check_database
from ops.doctor.finding import Finding, fault
from ops.doctor.kafka import check_kafka
from ops.doctor.paypal import check_payee
from ops.doctor.providers import check_settings
from ops.doctor.receivers import check_receivers
from ops.doctor.servers import check_registry
from paystream.errors import describe
from paystream.settings import Settings


async def examine(settings: Settings, timeout: float) -> list[Finding]:
    # First and alone: it blocks the loop, which would eat into the others' time.
    findings = await _guarded("settings", check_settings(settings))
    for more in await asyncio.gather(
        _guarded("settings", check_payee(settings, timeout)),
        _guarded("broker", asyncio.to_thread(check_kafka, settings, timeout)),
        _guarded("registry", asyncio.to_thread(check_registry, settings)),
        _guarded("database", check_database(settings, timeout)),
        _guarded("receivers", check_receivers(settings, timeout)),
    ):
        findings += more
    return findings


async def _guarded(name: str, check: Awaitable[list[Finding]]) -> list[Finding]:
    """A check that breaks hides no other, and its traceback, which may quote a secret, stays in."""
    try:
        return await check
    except Exception as error:
        remedy = "Look for an odd character in its settings. If there is none, report this line."
        return [fault(name, f"the check broke: {describe(error)}", remedy)]
