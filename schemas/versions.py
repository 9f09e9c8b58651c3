"""Every schema version and its built-in id.

A released version is never edited. To change a record, put its new file in the next `avro/v<N>`
folder, and add a row here for it and for each record that contains it.
"""

import json
from dataclasses import dataclass
from functools import cached_property
from importlib.resources import files
from typing import Any

_PRIMITIVES = frozenset({"null", "boolean", "int", "long", "float", "double", "bytes", "string"})


@dataclass(frozen=True)
class SchemaVersion:
    id: int
    record: str
    version: int

    @cached_property
    def schema(self) -> dict[str, Any]:
        """The schema as one document, with the records that it names written out."""
        whole: dict[str, Any] = _inline(self.record, self.version, set())
        return whole

    @cached_property
    def text(self) -> str:
        return json.dumps(self.schema, separators=(",", ":"))


# Registries count up from 1, or from 100,000, and will not reach these ids.
VERSIONS = (
    SchemaVersion(2_000_000_101, "MoolaPayment", 1),
    SchemaVersion(2_000_000_201, "MoolaCard", 1),
    SchemaVersion(2_000_000_301, "FluidEvent", 1),
    SchemaVersion(2_000_000_401, "FluidOrder", 1),
    SchemaVersion(2_000_000_501, "Cart", 1),
    SchemaVersion(2_000_000_601, "PaymentEvent", 1),
    SchemaVersion(2_000_000_701, "UnhandledWebhook", 1),
    SchemaVersion(2_000_000_801, "DeadLetter", 1),
    SchemaVersion(2_000_000_901, "CardcomCallback", 1),
    SchemaVersion(2_000_001_001, "BillingEvent", 1),
    SchemaVersion(2_000_001_101, "TransactionChanged", 1),
    SchemaVersion(2_000_001_201, "GatewayNotice", 1),
    SchemaVersion(2_000_001_301, "OrderEvent", 1),
    SchemaVersion(2_000_001_401, "MercadoPagoNotice", 1),
    SchemaVersion(2_000_001_501, "RefusedWebhooks", 1),
    SchemaVersion(2_000_001_601, "SiteMark", 1),
    SchemaVersion(2_000_000_102, "MoolaPayment", 2),
    SchemaVersion(2_000_000_202, "MoolaCard", 2),
    SchemaVersion(2_000_000_302, "FluidEvent", 2),
    SchemaVersion(2_000_000_402, "FluidOrder", 2),
    SchemaVersion(2_000_000_502, "Cart", 2),
    SchemaVersion(2_000_001_202, "GatewayNotice", 2),
    SchemaVersion(2_000_000_403, "FluidOrder", 3),
    SchemaVersion(2_000_000_503, "Cart", 3),
)
BY_ID = {version.id: version for version in VERSIONS}


def versions_of(record: type) -> list[SchemaVersion]:
    """The versions of an event class, oldest first."""
    return [version for version in VERSIONS if version.record == record.__name__]


def _inline(node: Any, version: int, defined: set[str]) -> Any:
    if isinstance(node, list):
        return [_inline(item, version, defined) for item in node]
    if isinstance(node, dict):
        nested = ("type", "fields", "items") if "symbols" not in node else ()
        return {
            key: _inline(value, version, defined) if key in nested else value
            for key, value in node.items()
        }
    if node in _PRIMITIVES or node in ("record", "array") or node in defined:
        return node
    defined.add(node)
    return _inline(_read(node, version), version, defined)


def _read(record: str, version: int) -> Any:
    for folder in range(version, 0, -1):
        path = files("schemas") / "avro" / f"v{folder}" / f"{record}.avsc"
        if path.is_file():
            return json.loads(path.read_text(encoding="utf-8"))
    raise LookupError(f"no schema file defines {record}")
