"""Webhooks signed as PayPal signs them, under a certificate authority of our own."""

from base64 import b64encode
from functools import cache
from zlib import crc32

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import padding

from ops.sandbox.certificates import Identity, issue
from ops.sandbox.files import file_holding
from ops.sandbox.gateway import ROUTES
from ops.sandbox.webhooks import Webhook

WEBHOOK_ID = "WH-SANDBOX"
CERTIFICATES = "/v1/notifications/certs/"


@cache
def authority() -> Identity:
    return issue("Sandbox authority")


@cache
def signer() -> Identity:
    return issue("messageverificationcerts.sandbox.paypal.com", authority())


def authority_file() -> str:
    return file_holding(authority().certificate_pem)


def signed(
    body: bytes, certificate_url: str, by: Identity | None = None, webhook_id: str = WEBHOOK_ID
) -> Webhook:
    transmission, sent_at = f"T-{crc32(body)}", "2026-03-04T10:15:09Z"
    text = f"{transmission}|{sent_at}|{webhook_id}|{crc32(body)}".encode()
    signature = (by or signer()).key.sign(text, padding.PKCS1v15(), hashes.SHA256())
    headers = {
        "PAYPAL-TRANSMISSION-ID": transmission,
        "PAYPAL-TRANSMISSION-TIME": sent_at,
        "PAYPAL-TRANSMISSION-SIG": b64encode(signature).decode(),
        "PAYPAL-CERT-URL": certificate_url,
        "PAYPAL-AUTH-ALGO": "SHA256withRSA",
    }
    return Webhook(f"{ROUTES}/paypal/webhook", body, tuple(headers.items()))
