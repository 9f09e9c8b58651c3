"""What a flow brings to the sinks role."""

from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass

from paystream.effects.interfaces import Receiver
from paystream.effects.transitions import RetryPolicy
from paystream.settings import Settings
from sinks.consumer import Write


@dataclass(frozen=True)
class Part:
    name: str
    """Of the consumer group, if there is one, and of the receiver."""
    write: Write | None = None
    receiver: Receiver | None = None
    chores: Sequence[tuple[Callable[[], Awaitable[object]], float]] = ()
    """Each with the seconds between its runs."""
    catches_up_first: bool = False
    """True where a record not yet read could cancel a call that is due."""


def retry_policy(settings: Settings) -> RetryPolicy:
    return RetryPolicy(settings.paystream_retry_base_seconds, settings.paystream_max_attempts)
