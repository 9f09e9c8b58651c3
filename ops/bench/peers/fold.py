"""The step that both stream peers take for each event."""

import os

from paystream.carts.fold import fold_cart
from schemas.codec import BUILT_IN
from schemas.events import Cart
from schemas.topics import FLUID_EXTERNAL_ID, MOOLA_CARD_DETAILS, MOOLA_P2M

BROKER = os.environ["KAFKA_BOOTSTRAP_SERVERS"]
PREFIX = os.environ["KAFKA_TOPIC_PREFIX"]
SOURCES = {PREFIX + t.name: t.record for t in (MOOLA_P2M, MOOLA_CARD_DETAILS, FLUID_EXTERNAL_ID)}


def folded(topic: str, key: bytes, value: bytes, stored: bytes | None) -> bytes:
    parts = [BUILT_IN.decode(Cart, stored)] if stored else []
    event = BUILT_IN.decode(SOURCES[topic], value)
    return BUILT_IN.encode(fold_cart(key.decode(), [*parts, event]))
