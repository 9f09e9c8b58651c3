"""Where the time from a cart's last webhook to its Save goes, from the stamps that it leaves."""

from collections.abc import Mapping
from datetime import UTC, datetime
from itertools import pairwise
from statistics import quantiles

import psycopg

from ops.local.deployment import Deployment
from ops.sandbox.bydesign import ByDesign
from paystream.kafka.reader import read_log
from paystream.providers.bydesign.requests import SAVE, order_id_in
from paystream.settings import load_settings
from schemas.codec import BUILT_IN
from schemas.events import Cart
from schemas.topics import MOOLA_CARTS

_HOPS = ("to the ingress", "to the join's write", "to the sink's transaction", "to ByDesign")


def hops_ms(running: Deployment, due: Mapping[int, float]) -> dict[str, dict[str, float]]:
    """Each hop's median and p99. `due` says when each order's last webhook was to be sent."""
    settings = load_settings(running.settings)
    since = datetime.fromtimestamp(min(due.values()) - 1, UTC)
    stamps: dict[int, list[float]] = {}
    for record in read_log(settings, [MOOLA_CARTS], since):
        cart = BUILT_IN.decode(Cart, record.value)
        if cart.ready and cart.cards and (order := cart.bydesign_order_ids[0]) in due:
            stamps.setdefault(order, [due[order], cart.updated_at / 1e6, record.timestamp_ms / 1e3])
    with psycopg.connect(settings.text("DATABASE_URL")) as connection:
        sql = "SELECT key, created_at FROM effects WHERE kind = %s AND created_at > %s"
        planned = {order_id_in(key): at for key, at in connection.execute(sql, [SAVE, since])}
    saves = running.sandbox[ByDesign].by_order
    spans = (
        pairwise([*early, planned[order].timestamp(), saves[order][0]["ReceivedAt"]])
        for order, early in stamps.items()
    )
    by_hop = zip(*([(end - start) * 1000 for start, end in it] for it in spans), strict=True)
    cuts = (quantiles(delays, n=100) for delays in by_hop)
    return {
        hop: {"p50": round(cut[49], 1), "p99": round(cut[98], 1)}
        for hop, cut in zip(_HOPS, cuts, strict=True)
    }
