"""The rules of carts, each broken on purpose."""

from unittest.mock import patch

from ops.simulate.flow import Sabotage
from paystream.effects.model import Effect, NotYet, Outcome


async def _send_it_again(_handler: object, _effect: Effect) -> Outcome:
    return NotYet("it is simply sent again", wait=0)


SABOTAGES = [
    Sabotage(
        "carts-ship-what-is-not-covered",
        "An order is posted only when its successful lines cover it",
        lambda: patch("paystream.carts.cover.Total.is_covered_by", lambda *_: True),
        payments=60,
    ),
    Sabotage(
        "carts-status-only-rises",
        "A later word can take back an earlier one",
        lambda: patch("paystream.carts.lines._contradictions", lambda _words: ()),
        payments=30,
    ),
    Sabotage(
        "carts-resend-an-unknown-save",
        "A call that may have happened is not made again",
        lambda: patch("sinks.bydesign.SaveHandler.settle", _send_it_again),
        payments=20,
    ),
]
