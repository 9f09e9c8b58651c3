"""Rows of the Rails droplet's `moola_payments`, with the columns of its published schema."""

import json
from typing import Any

from ops.sandbox.webhooks import Webhook, line, p2m, synced

STATUSES = ("pending", "matched", "recording", "recorded", "failed", "kyc_pending", "kyc_declined")
AT = "2026-03-01 12:01:02.123456"
TABLE = """
    CREATE TABLE moola_payments (
        id bigserial PRIMARY KEY, cart_token varchar NOT NULL UNIQUE,
        invoice_number varchar NOT NULL, fluid_order_id varchar, bydesign_order_id varchar,
        moola_transaction_id varchar, kyc_status varchar, transaction_type varchar,
        status integer NOT NULL DEFAULT 0, payment_details jsonb DEFAULT '[]',
        card_details jsonb DEFAULT '{}', moola_webhook_payload jsonb DEFAULT '{}',
        fluid_webhook_payload jsonb DEFAULT '{}', bydesign_recording_attempts integer DEFAULT 0,
        last_error text, matched_at timestamp, recorded_at timestamp,
        created_at timestamp NOT NULL, updated_at timestamp NOT NULL, order_posted_at timestamp)
"""


def row(
    token: str = "c",
    status: str = "recorded",
    *lines: dict[str, Any],
    order: int | None = 700100,
    kyc: str | None = "APPROVE",
    fluid: Webhook | None = None,
    **columns: object,
) -> dict[str, object]:
    """With no lines it has one, `A`. With `kyc=None` Moola has said nothing."""
    lines = (lines or (line("A"),)) if kyc else ()
    is_recorded = status == "recorded"
    fluid = fluid or (synced(token, order) if order else None)
    return {
        "cart_token": token,
        "invoice_number": f"NULF-CT:{token}",
        "fluid_order_id": fluid and f"fluid-{token}",
        "bydesign_order_id": order,
        "moola_transaction_id": kyc and f"TX-{token}",
        "kyc_status": kyc,
        "transaction_type": kyc and "p2m",
        "status": STATUSES.index(status),
        "payment_details": json.dumps([it for it in lines if it["status"] != "Declined"]),
        "card_details": "{}",
        "moola_webhook_payload": p2m(token, *lines, kyc=kyc).body.decode() if kyc else "{}",
        "fluid_webhook_payload": fluid.body.decode() if fluid else "{}",
        "bydesign_recording_attempts": 5 * (status == "failed"),
        "last_error": None,
        "matched_at": None,
        "recorded_at": AT if is_recorded else None,
        "created_at": AT,
        "updated_at": AT,
        "order_posted_at": AT if is_recorded else None,
    } | columns
