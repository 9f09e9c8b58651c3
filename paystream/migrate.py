"""Everything that a deployment needs declared: tables, topics and schemas. Safe to repeat."""

import time

from paystream.catalogue import flows_of
from paystream.db.migrate import migrate_tables
from paystream.errors import UnavailableError
from paystream.kafka.registry import open_codec
from paystream.operating.adopting import pair_if_new
from paystream.operating.lost_records import begin_marks
from paystream.services import Services
from paystream.settings import Settings
from paystream.waiting import run_to_its_end


def migrate(settings: Settings) -> list[str]:
    """Returns the names of the topics that it created. It refuses another database's topics."""
    settings.require("KAFKA_BOOTSTRAP_SERVERS", "DATABASE_URL")
    deadline = time.monotonic() + settings.paystream_startup_wait_seconds
    created: list[str] = []

    async def declare() -> None:
        async with Services(settings) as services:
            services.admin.metadata()  # names a wrong address or password
            await services.pair.refuse_a_stranger()
            created.extend(services.admin.declare_topics())
            services.codec = open_codec(settings, register=True)
            await pair_if_new(services)
            await begin_marks(services)

    while True:
        try:
            migrate_tables(
                settings, then=[flow.tables for flow in flows_of(settings) if flow.tables]
            )
            run_to_its_end(declare())
            return created
        except UnavailableError:
            if time.monotonic() > deadline:
                raise
            time.sleep(0.5)  # the servers may be starting beside us
