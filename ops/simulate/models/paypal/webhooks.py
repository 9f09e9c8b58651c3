"""PayPal's webhooks, signed with a certificate that its model serves."""

from base64 import b64encode
from functools import cache
from zlib import crc32

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import padding

from ops.sandbox.certificates import Identity, issue
from ops.simulate.purchase import Purchase
from ops.simulate.wire import Notice, encoded

HOST = "paypal.test"
WEBHOOK_ID = "simulated-webhook"
CERTIFICATE_PATH = "/v1/notifications/certs/CERT-1"


@cache
def authority() -> Identity:
    return issue("The simulator's authority", days=4000)


@cache
def signer() -> Identity:
    return issue("messageverificationcerts.paypal.com", authority(), days=4000)


def announce(purchase: Purchase, event: str, resource: object, *, may_drop: bool = False) -> None:
    envelope_id, sent_at = purchase.new_id("WH-"), f"{purchase.now:%Y-%m-%dT%H:%M:%SZ}"
    envelope = {"id": envelope_id, "event_type": event, "create_time": sent_at}
    body = encoded(envelope | {"resource": resource})

    @cache  # the signature has no time limit, so a resend may keep it
    def signed() -> Notice:
        text = f"{envelope_id}|{sent_at}|{WEBHOOK_ID}|{crc32(body)}".encode()
        signature = signer().key.sign(text, padding.PKCS1v15(), hashes.SHA256())
        headers = {
            "paypal-transmission-id": envelope_id,
            "paypal-transmission-time": sent_at,
            "paypal-transmission-sig": b64encode(signature).decode(),
            "paypal-cert-url": f"https://{HOST}{CERTIFICATE_PATH}",
            "paypal-auth-algo": "SHA256withRSA",
        }
        return Notice("/a2/commerce/payment/paypal/webhook", body, headers)

    purchase.notify(event, signed, may_drop=may_drop)
