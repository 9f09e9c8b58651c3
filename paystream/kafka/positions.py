"""Places in the log, as an operator writes them."""

import re
from datetime import UTC, datetime
from typing import Literal

from paystream.errors import OperatorError


def parse_start(text: str) -> Literal["earliest", "latest"] | int | datetime:
    text = text.strip()
    if text.lower() == "earliest":
        return "earliest"
    if text.lower() == "latest":
        return "latest"
    return int(text) if re.fullmatch("[0-9]{1,18}", text) else parse_time(text)


def parse_time(text: str) -> datetime:
    try:
        moment = datetime.fromisoformat(text.strip().upper())
    except ValueError:
        raise OperatorError(f"{text!r} is not a time such as 2026-03-02T12:00:00Z") from None
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)
