"""Shop orders, through PayPal, M-Pesa, Pesapal, Lemon Squeezy and Cash on Delivery."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from random import Random
from typing import Any
from unittest.mock import AsyncMock, patch

from ops.simulate.clock import HOUR
from ops.simulate.flow import Flow, Sabotage
from ops.simulate.flows.shop.judge import ShopOrder
from ops.simulate.models import lemonsqueezy
from ops.simulate.models.mpesa import MPesa
from ops.simulate.models.paypal import records, webhooks
from ops.simulate.models.pesapal import Pesapal
from paystream.orders import states
from paystream.shop.finding import Finding


def _settings(dice: Random, folder: Path) -> Mapping[str, str]:
    (roots := folder / "paypal-roots.pem").write_bytes(webhooks.authority().certificate_pem)
    return {
        "SHOP_AUTHORITY_MODE": dice.choice(("WINS-JS", "HYBRID")),
        "SHOP_SWEEP_SECONDS": str(12 * HOUR),
        "PAYPAL_API_URL": f"https://{webhooks.HOST}",
        "PAYPAL_CLIENT_ID": "client",
        "PAYPAL_CLIENT_SECRET": "secret",
        "PAYPAL_MERCHANT_ID": records.MERCHANT_ID,
        "PAYPAL_WEBHOOK_ID": webhooks.WEBHOOK_ID,
        "PAYPAL_CERT_ORIGINS": f"https://{webhooks.HOST}",
        "PAYPAL_CA_FILE": str(roots),
        "MPESA_API_URL": f"https://{MPesa.host}",
        "MPESA_CONSUMER_KEY": "key",
        "MPESA_CONSUMER_SECRET": "secret",
        "MPESA_SHORTCODE": "174379",
        "MPESA_PASSKEY": "passkey",
        "MPESA_INITIATOR": "initiator",
        "MPESA_SECURITY_CREDENTIAL": "credential",
        "PESAPAL_API_URL": f"https://{Pesapal.host}",
        "PESAPAL_CONSUMER_KEY": "key",
        "PESAPAL_CONSUMER_SECRET": "secret",
        "LEMONSQUEEZY_API_URL": f"https://{lemonsqueezy.LemonSqueezy.host}",
        "LEMONSQUEEZY_API_KEY": "key",
        "LEMONSQUEEZY_STORE_ID": str(lemonsqueezy.STORE_ID),
        "LEMONSQUEEZY_VARIANT_ID": str(lemonsqueezy.VARIANT_ID),
        "LEMONSQUEEZY_CURRENCY": lemonsqueezy.CURRENCY,
        "LEMONSQUEEZY_WEBHOOK_SECRET": lemonsqueezy.WEBHOOK_SECRET,
    }


def _deaf_to_money_going_back(payment: states.Payment, finding: Finding, *more: Any) -> Any:
    deaf = replace(finding, dispute_ref=None, refunds={}) if finding.dispute_ref else finding
    return states.advance(payment, deaf, *more)


FLOW = Flow(
    name="shop",
    weight=7,
    script=ShopOrder,
    models=ShopOrder.gateways,
    settings=_settings,
    sabotages=(
        Sabotage(
            "any-payee",
            "A PayPal order counts only if it pays our account.",
            lambda: patch(
                "paystream.providers.paypal.payee.Payee.is_paid_by", AsyncMock(return_value=True)
            ),
            payments=20,
        ),
        Sabotage(
            "second-collection",
            "At most one collection for a purchase is open or successful at a time.",
            lambda: patch("paystream.orders.collecting.obstacle", AsyncMock(return_value=None)),
            payments=25,
        ),
        Sabotage(
            "reversal-ignored",
            "A dispute or a reversal takes back an earlier word.",
            lambda: patch("paystream.orders.planner.advance", _deaf_to_money_going_back),
            payments=45,
        ),
    ),
)
