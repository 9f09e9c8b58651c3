"""Structured logs: one JSON object a line, on standard error."""

import logging
import sys
from typing import Any

import structlog

from paystream.errors import describe

log: structlog.stdlib.BoundLogger = structlog.get_logger()

# These report every retry of a lost connection. Our own messages and /readyz say it once.
_NOISY_LIBRARIES = ("aiokafka", "sqlalchemy.pool", "psycopg")


def configure_logs(role: str, level: str) -> None:
    def add_role(_logger: Any, _method: str, entry: Any) -> Any:
        entry["role"] = role
        return entry

    common: list[Any] = [
        structlog.processors.add_log_level,
        structlog.processors.TimeStamper(fmt="iso", utc=True),
        add_role,
        _describe_exception,
    ]
    renderer = structlog.processors.JSONRenderer()
    structlog.configure(
        processors=[*common, renderer],
        wrapper_class=structlog.make_filtering_bound_logger(level),
        logger_factory=lambda *_: structlog.WriteLogger(sys.stderr),
    )
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(
        structlog.stdlib.ProcessorFormatter(processor=renderer, foreign_pre_chain=common)
    )
    # Below WARNING, libraries log the requests and records that pass through them.
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    for name in _NOISY_LIBRARIES:
        logging.getLogger(name).setLevel(logging.WARNING if level == "DEBUG" else logging.CRITICAL)


def _describe_exception(_logger: Any, _method: str, entry: Any) -> Any:
    info = entry.pop("exc_info", None)
    if isinstance(info, tuple) and info[1] is not None:
        entry["error"] = describe(info[1])
    return entry
