"""The schema registry."""

from ops.doctor.database import check_database as check_database
from ops.doctor.finding import Finding, fault, ok, skipped
from paystream.errors import SetupError, UnavailableError
from paystream.kafka.registry import open_codec
from paystream.moved import moved
from paystream.settings import Settings

__getattr__ = moved(__name__, "ops.doctor.kafka", "check_kafka")


def check_registry(settings: Settings) -> list[Finding]:
    if settings.schema_registry_url is None:
        return [skipped("registry", "SCHEMA_REGISTRY_URL is not set, so the ids are built in")]
    try:
        open_codec(settings)
    except SetupError as error:
        remedy = "Check the path in SCHEMA_REGISTRY_URL, and then run `paystream migrate`."
        return [fault("registry", str(error), remedy)]
    except UnavailableError as error:
        remedy = "Check that it is up, and the address and credentials in SCHEMA_REGISTRY_URL."
        return [fault("registry", str(error), remedy)]
    return [ok("registry", "it has every topic's schema")]
