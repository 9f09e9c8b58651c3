"""What any receiver's HTTP answer says before its body is read."""

from typing import Any, NamedTuple

from paystream.effects.model import Done, Outcome, Refused, Unavailable
from paystream.errors import UnusableError
from paystream.webhooks.body import read_json


class Reply(NamedTuple):
    status: int
    body: bytes
    retry_after: float | None = None

    @property
    def is_success(self) -> bool:
        return 200 <= self.status < 300

    @property
    def text(self) -> str:
        """Fit to be stored: bounded, and with no NUL."""
        return self.body[:100_000].decode(errors="replace").replace("\0", "")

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


def delivery_outcome(receiver: str, reply: Reply) -> Outcome:
    """For a notification, which moves no money and so can always be sent again."""
    if reply.is_success:
        return Done()
    said = f"{receiver} answered {reply.status}"
    if reply.status in (502, 503, 504):
        return Unavailable(said, reply.retry_after)
    return turned_away(receiver, reply) or Refused(said, may_be_outage=reply.status >= 500)


def excerpt(text: str, limit: int = 300) -> str:
    """Outside text, made fit for one line of a log, a terminal or a table."""
    printable = "".join(c if c.isprintable() else " " for c in text[: limit * 4])
    return " ".join(printable.split())[:limit]
