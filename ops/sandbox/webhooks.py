"""Webhooks as Moola and Fluid send them, with invented values."""

import hmac
import json
import time
from collections.abc import Mapping
from typing import Any, NamedTuple
from zlib import crc32

MOOLA_PATH = "/webhooks/moola"
FLUID_PATH = "/webhooks/fluid"
ADDRESS = {
    "name": "Pat Example",
    "address1": "1 Sample Way",
    "city": "Sampleton",
    "state": "UT",
    "postal_code": "84000",
    "country_code": "US",
}


class Webhook(NamedTuple):
    path: str
    body: bytes
    fixed_headers: tuple[tuple[str, str], ...] = ()
    method: str = "POST"

    def headers(self, settings: Mapping[str, str]) -> dict[str, str]:
        """Signed now: a provider signs each resend anew."""
        headers = {"Content-Type": "application/json", **dict(self.fixed_headers)}
        if self.path.startswith(MOOLA_PATH):
            headers["X-Moola-Signature"] = _hex(settings["MOOLA_WEBHOOK_SECRET"], self.body)
        elif self.path.startswith(FLUID_PATH) or self.path == "/webhook":
            now = headers["X-Fluid-Timestamp"] = str(int(time.time()))
            signed = f"{now}.".encode() + self.body
            headers["X-Fluid-Signature"] = _hex(settings["FLUID_WEBHOOK_SECRET"], signed)
        return headers


def line(
    line_id: str, amount: object = "64.50", status: str = "Success", kind: str = "uwallet"
) -> dict[str, Any]:
    return {"id": line_id, "type": kind, "status": status, "amount": amount, "currency": "USD"}


def card_line(line_id: str, amount: object = "64.50", status: str = "Success") -> dict[str, Any]:
    return line(line_id, amount, status, "LOAD_FUNDS_VIA_CARD")


def p2m(token: str, *lines: dict[str, Any], kyc: str | None = "APPROVE", **more: Any) -> Webhook:
    return _webhook(
        MOOLA_PATH,
        {
            "type": "transaction",
            "transaction_type": "p2m",
            "transaction_id": f"TX-{token}",
            "invoice_number": f"NULF-CT:{token}",
            "kycStatus": kyc,
            "order_reference": f"REF-{token}",
            "client_uuid": "00000000-0000-4000-8000-000000000001",
            "from_account_name": "Pat Example",
            "completed_at": "1772452800000",
            "payment_details": lines,
            **more,
        },
    )


def card(token: str, line_id: str, last4: str = "4242", **more: Any) -> Webhook:
    return _webhook(
        MOOLA_PATH,
        {
            "type": "transaction",
            "transaction_type": "load_funds_via_card",
            "id": line_id,
            "parent_reference": f"TX-{token}",
            "invoice_number": f"NULF-CT:{token}",
            "card_number_last4": last4,
            "expiry_date": "3/2031",
            "payment_instrument_uuid": f"00000000-0000-4000-8000-00000000{last4}",
            **more,
        },
    )


def synced(token: str | None, order_id: object, /, **order: Any) -> Webhook:
    """Fluid's own id for the order is `fluid-<token>` unless `id` is given."""
    fields = {"id": f"fluid-{token}", "cart_token": token, "ship_to": ADDRESS, **order}
    return _webhook(
        FLUID_PATH,
        {
            "id": crc32(f"{token}{order_id}{order}".encode()),
            "name": "order_external_id_synced",
            "timestamp": "2026-03-02T12:01:00Z",
            "payload": {
                "event_name": "order_external_id_synced",
                "company_id": 42,
                "resource": "order",
                "event": "external_id_synced",
                "order": {"external_id": order_id and str(order_id), **fields},
            },
        },
    )


def checkout(token: str, fluid_order_id: object, **order: Any) -> Webhook:
    return _webhook(f"{FLUID_PATH}/checkout/{token}", {"order": {"id": fluid_order_id, **order}})


def _webhook(path: str, body: dict[str, Any]) -> Webhook:
    return Webhook(path, json.dumps({k: v for k, v in body.items() if v is not None}).encode())


def _hex(secret: str, message: bytes) -> str:
    return hmac.new(secret.encode(), message, "sha256").hexdigest()
