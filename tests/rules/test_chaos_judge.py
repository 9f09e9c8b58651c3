"""The judge must be able to fail."""

from dataclasses import replace

import pytest

from ops.chaos.carts import Carts, Evidence, judge
from ops.chaos.run import DAMAGE

SCRIPTS = Carts(200, seed=1).scripts
SENT = {webhook for cart in SCRIPTS for stage in cart.stages for webhook in stage}
SAVES = [
    {"OrderID": cart.order, "ReferenceNumber": line_id, "Amount": amount}
    for cart in SCRIPTS
    for line_id, amount in cart.owed.items()
]
PERFECT = Evidence(
    acknowledged=SENT,
    bodies_in_kafka={webhook.body for webhook in SENT},
    saves=SAVES,
    posted={cart.order for cart in SCRIPTS if cart.owed},
    announced={save["ReferenceNumber"] for save in SAVES},
    unknown_keys=set(),
    held_for_review=set(),
)
UNAPPROVED = next(cart.order for cart in SCRIPTS if not cart.owed)
FIRST_KEY = "bydesign:save:{OrderID}:{ReferenceNumber}".format(**SAVES[0])


@pytest.mark.parametrize(
    ("change", "damage"),
    [
        ({}, set()),
        ({"saves": SAVES[1:], "unknown_keys": {FIRST_KEY}}, set()),
        ({"saves": SAVES[1:]}, {"lost"}),
        ({"bodies_in_kafka": set()}, {"lost"}),
        ({"posted": set()}, {"lost"}),
        ({"announced": set()}, {"lost"}),
        ({"saves": [*SAVES, SAVES[0]]}, {"repeated"}),
        ({"saves": [*SAVES, SAVES[0] | {"OrderID": UNAPPROVED}]}, {"unapproved"}),
        ({"saves": [SAVES[0] | {"Amount": 0}, *SAVES[1:]]}, {"wrong"}),
    ],
)
def test_each_kind_of_damage_is_reported(change, damage):
    verdict = judge(SCRIPTS, replace(PERFECT, **change))
    assert {kind for kind in DAMAGE if verdict[kind]} == damage
