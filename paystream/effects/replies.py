"""What any receiver's HTTP answer says before its body is read."""

from typing import Any, NamedTuple

from paystream.effects.model import Unavailable
from paystream.errors import UnusableError
from paystream.webhooks.body import read_json


class Reply(NamedTuple):
    status: int
    body: bytes
    retry_after: float | None = None

    @property
    def is_success(self) -> bool:
        return 200 <= self.status < 300

    def json(self) -> Any:
        """None if the body is not JSON."""
        try:
            return read_json(self.body) if self.body else None
        except UnusableError:
            return None


def turned_away(receiver: str, reply: Reply) -> Unavailable | None:
    """The request was stopped at the door, through no fault of its own."""
    if reply.status in (401, 403):
        return Unavailable(f"{receiver} refused our credentials (HTTP {reply.status})")
    if reply.status == 429:
        return Unavailable(f"{receiver} is busy (HTTP {reply.status})", reply.retry_after)
    return None


def excerpt(text: str, limit: int = 300) -> str:
    """Outside text, made fit for one line of a log, a terminal or a table."""
    printable = "".join(c if c.isprintable() else " " for c in text[: limit * 4])
    return " ".join(printable.split())[:limit]
