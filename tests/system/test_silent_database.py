"""Real roles behind a proxy that keeps its connections open and forwards nothing."""

from sqlalchemy import make_url

from ops.local.deployment import eventually
from ops.local.process import LOOPBACK
from ops.local.proxy import Proxy
from ops.local.roles import stop_all
from ops.sandbox.webhooks import line, p2m, synced
from paystream.carts.fold import fold_cart
from schemas.codec import BUILT_IN
from schemas.topics import MOOLA_CARTS
from tests.support.events import event
from tests.support.hosting import changed
from tests.support.system import new_cart, produce, saves


def test_a_stuck_role_fails_its_health_check_resumes_by_itself_and_heeds_sigterm(own):
    url, (token, order) = own.settings["DATABASE_URL"], new_cart()
    cart = fold_cart(token, [event(p2m(token, line("L"))), event(synced(token, order))])
    with Proxy(make_url(url).port) as proxy:
        proxied = changed(url, {"connect_timeout": "2"}, host=LOOPBACK, port=proxy.port)
        roles = [
            own.add(role, DATABASE_URL=proxied, DATABASE_TIMEOUT_SECONDS="1")
            for role in ("sinks", "api")
        ]

        def all_answer(status):
            eventually(lambda: all(it.get("/healthz")[0] == status for it in roles), every=0.2)

        for role in roles:
            role.wait_ready()
        proxy.cut()
        produce(own, MOOLA_CARTS, token.encode(), BUILT_IN.encode(cart))
        all_answer(503)
        proxy.mend()
        all_answer(200)
        eventually(lambda: saves(own, order))

        proxy.cut()
        stop_all(roles)
    assert [role.exit_code for role in roles] == [0, 0]
    assert len(saves(own, order)) == 1
