"""The webhook routes. A new provider adds one line to `webhook_sources`."""

from paystream.providers import fluid, moola
from paystream.providers.cardcom import callback as cardcom
from paystream.settings import Settings
from paystream.webhooks.source import Source


def webhook_sources(settings: Settings) -> tuple[Source, ...]:
    return (
        moola.source(settings.moola_invoice_prefix, settings.moola_default_currency),
        *fluid.sources(settings.fluid_timestamp_tolerance_seconds),
        *([cardcom.SOURCE] if settings.has_any("CARDCOM_") else []),
    )


class Routes:
    def __init__(self, settings: Settings) -> None:
        self.sources = webhook_sources(settings)
        self._by_path = {path: source for source in self.sources for path in source.paths}

    def find(self, path: str) -> tuple[Source, str] | None:
        """The source that serves a path, and the path without a trailing slash."""
        path = path.removesuffix("/")
        source = self._by_path.get(path) or self._by_path.get(path[: path.rfind("/") + 1])
        return (source, path) if source else None
