"""Which proofs admit Moola and Fluid."""

import httpx
import pytest

from ingress.app import Webhooks
from ops.sandbox.webhooks import line, p2m, synced
from paystream.settings import load_settings
from schemas.codec import BUILT_IN

SIGNED = {"MOOLA_WEBHOOK_SECRET": "key", "FLUID_WEBHOOK_SECRET": "key"}
UNSIGNED = {"MOOLA_URL_SECRET": "hush+/=", "MOOLA_URL_SECRET_PREVIOUS": "hush-old"}
UNSIGNED |= {"FLUID_AUTH_TOKEN": "hush", "FLUID_AUTH_TOKEN_PREVIOUS": "hush-old"}
MOOLA, FLUID = p2m("c", line("A")), synced("c", 7)
FORWARDED = FLUID._replace(path="/webhooks/fluid/checkout/c%2F1", body=b'{"order": {"id": 1}}')


class Topics(list):
    def encode(self, publication):
        return BUILT_IN.encode(publication.event)

    async def send(self, records):
        self.extend(records)


async def status(values, webhook, query="", headers=None):
    transport = httpx.ASGITransport(Webhooks(load_settings(values), topics := Topics()))
    async with httpx.AsyncClient(transport=transport, base_url="http://ingress") as http:
        answer = await http.post(webhook.path + query, content=webhook.body, headers=headers)
    assert len(topics) == (answer.status_code in (202, 400))
    assert b"hush" not in b"".join([*topics, answer.content])
    return answer.status_code


@pytest.mark.parametrize(
    ("values", "signed", "unsigned"),
    [({}, 503, 503), (SIGNED, 202, 401), (UNSIGNED, 401, 202), (SIGNED | UNSIGNED, 202, 202)],
)
async def test_only_a_proof_that_is_set_admits(values, signed, unsigned):
    for webhook in (MOOLA, FLUID, FORWARDED):
        assert await status(values, webhook, headers=webhook.headers(SIGNED)) == signed
    for secret in ("hush+/=", "hush%2B%2F%3D", "hush-old"):
        assert await status(values, MOOLA, f"?secret={secret}") == unsigned
    for headers in ({"AUTH_TOKEN": "hush"}, {"X-Auth-Token": "hush-old"}):
        assert await status(values, FLUID, headers=headers) == unsigned
        assert await status(values, FORWARDED, headers=headers) == unsigned


async def test_a_wrong_or_misplaced_secret_admits_nothing():
    for query in ("", "?secret=", "?secret=hush", "?secret=é"):
        assert await status(UNSIGNED, MOOLA, query, {"AUTH_TOKEN": "hush"}) == 401
    for token in ("", "hush+/="):
        assert await status(UNSIGNED, FLUID, "?secret=hush-old", {"AUTH_TOKEN": token}) == 401


async def test_a_dead_letter_does_not_keep_the_address():
    assert await status(UNSIGNED, MOOLA._replace(body=b"{"), "?secret=hush-old") == 400
