import httpx

from ingress.app import Webhooks
from ops.sandbox.webhooks import line, p2m
from paystream.settings import load_settings


async def test_a_fault_in_our_own_signature_check_asks_for_a_resend(monkeypatch):
    values, webhook = {"MOOLA_WEBHOOK_SECRET": "secret"}, p2m("c", line("A"))
    monkeypatch.setattr("paystream.providers.moola.verify", lambda *_: 1 / 0)
    transport = httpx.ASGITransport(Webhooks(load_settings(values), publisher=None))
    async with httpx.AsyncClient(transport=transport, base_url="http://ingress") as http:
        answer = await http.post(
            webhook.path, content=webhook.body, headers=webhook.headers(values)
        )
    assert answer.status_code == 503
    assert answer.json() == {"error": "the signature could not be checked"}
