"""Runs a role with one safeguard broken, to show that the judge notices.

python -m ops.chaos.sabotage key-check run sinks
"""

import asyncio
import sys
import time
from collections.abc import Sequence

from ops.cli import main
from paystream.kafka.publisher import Outgoing, Publisher
from paystream.providers.bydesign import requests

_save_key = requests.save_key
_send = Publisher.send


def _key_of_this_second(order_id: int, line_id: str) -> str:
    """A Save whose answer takes a second is then certain to be planned again."""
    return f"{_save_key(order_id, line_id)}:{int(time.time())}"


def _send_without_waiting(
    publisher: Publisher, records: Sequence[Outgoing]
) -> "asyncio.Future[list[int]]":
    _send(publisher, records).add_done_callback(lambda delivery: delivery.exception())
    pretended = asyncio.get_running_loop().create_future()
    pretended.set_result([0] * len(records))
    return pretended


_PATCHES = {
    "key-check": (requests, "save_key", _key_of_this_second),
    "delivery-wait": (Publisher, "send", _send_without_waiting),
}

if __name__ == "__main__":
    setattr(*_PATCHES[sys.argv.pop(1)])
    main()
