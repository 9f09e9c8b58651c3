"""The order listeners: our own bookkeeping, receipts, and the shop's outbound webhooks."""

import hmac
import time
from base64 import b64decode, b64encode
from email.message import EmailMessage
from email.utils import format_datetime
from functools import partial
from urllib.parse import unquote, urlsplit

import aiosmtplib

from paystream.effects.interfaces import Handler, Receiver
from paystream.effects.model import Done, Effect, NotYet, Outcome, Refused, Unavailable
from paystream.effects.replies import delivery_outcome
from paystream.errors import CallError
from paystream.money import to_major
from paystream.orders import listeners, store
from paystream.orders.listeners import event_in
from paystream.orders.model import FLOW
from paystream.privacy import readable
from paystream.services import Services
from paystream.times import to_datetime
from paystream.webhooks.body import exact_json
from schemas.events import OrderEvent
from sinks.wiring import Part, local_receiver, retry_policy

_ERASED = Done("not sent: the buyer was erased")


class _Notifier:
    """These move no money, so one that may have arrived is simply sent again."""

    is_repeatable = True

    def __init__(self, services: Services) -> None:
        self._services = services
        self._settings = services.settings

    async def settle(self, effect: Effect) -> Outcome:
        return NotYet("it may not have arrived", wait=0)

    async def _contact(self, event: OrderEvent) -> dict[str, str]:
        async with self._services.database.session() as session:
            return (await store.order_by_id(session, event.order_id)).contact

    async def _post(self, name: str, url: str, body: bytes, headers: dict[str, str]) -> Outcome:
        try:
            return delivery_outcome(
                name, await self._services.http.send("POST", url, body, headers)
            )
        except CallError as error:
            return Unavailable(str(error))


class EmailHandler(_Notifier):
    async def perform(self, effect: Effect) -> Outcome:
        event, server = event_in(effect), urlsplit(self._settings.text("RECEIPT_SMTP_URL"))
        if (recipient := (await self._contact(event)).get("email")) is None:
            return _ERASED
        mail = EmailMessage()
        mail["From"] = self._settings.text("RECEIPT_FROM")
        mail["To"] = recipient
        mail["Subject"] = f"Your receipt for order {event.order_id}"
        mail["Date"] = format_datetime(to_datetime(event.occurred_at))
        mail["Message-ID"] = f"<{event.event_id}@paystream>"  # the same on a resend
        mail.set_content(_receipt(event))
        try:
            await aiosmtplib.send(
                mail,
                recipients=[recipient],
                hostname=server.hostname,
                port=server.port,
                username=server.username and unquote(server.username),
                password=server.password and unquote(server.password),
                use_tls=server.scheme == "smtps",
                # A password never travels in the clear.
                start_tls=True if server.password and server.scheme == "smtp" else None,
                timeout=self._settings.shop_timeout_seconds,
            )
        except (aiosmtplib.SMTPRecipientsRefused, aiosmtplib.SMTPDataError) as error:
            return Refused(f"the mail server refused it ({type(error).__name__})")
        except (aiosmtplib.SMTPException, OSError) as error:
            return Unavailable(f"the mail server is unavailable ({type(error).__name__})")
        return Done()


class MessageHandler(_Notifier):
    async def perform(self, effect: Effect) -> Outcome:
        event, settings = event_in(effect), self._settings
        contact = await self._contact(event)
        if "phone" not in contact:
            return _ERASED
        message = {
            "id": event.event_id,
            "channel": contact.get("channel", "sms"),
            "to": contact["phone"],
            "text": _receipt(event),
        }
        token = settings.receipt_message_token
        headers = {"Authorization": f"Bearer {token.get_secret_value()}"} if token else {}
        url = settings.text("RECEIPT_MESSAGE_URL")
        return await self._post("the message endpoint", url, exact_json(message), headers)


class WebhookHandler(_Notifier):
    """Signed by the Standard Webhooks scheme."""

    async def perform(self, effect: Effect) -> Outcome:
        event, now = event_in(effect), str(int(time.time()))
        data = readable(event)
        body = exact_json(
            {"type": f"order.{event.kind}", "timestamp": data["occurred_at"], "data": data}
        )
        signed = f"{event.event_id}.{now}.".encode() + body
        keys = (
            b64decode(it.removeprefix(b"whsec_"))
            for it in self._settings.secrets("SHOP_WEBHOOK_SECRET")
        )
        signatures = (b64encode(hmac.digest(key, signed, "sha256")).decode() for key in keys)
        headers = {
            "webhook-id": event.event_id,
            "webhook-timestamp": now,
            "webhook-signature": " ".join(f"v1,{it}" for it in signatures),
        }
        return await self._post("the shop", self._settings.text("SHOP_WEBHOOK_URL"), body, headers)


def parts(services: Services) -> list[Part]:
    settings = services.settings
    work = {name: getattr(listeners, name) for name in listeners.LOCAL}
    work["vendor_payouts"] = partial(listeners.vendor_payouts, settings.shop_commission_percent)
    notifiers: dict[str, Handler] = {}
    if settings.receipt_smtp_url:
        settings.require("RECEIPT_FROM")
        notifiers[listeners.EMAIL] = EmailHandler(services)
    if settings.receipt_message_url:
        notifiers[listeners.MESSAGE] = MessageHandler(services)
    if settings.shop_webhook_url:
        settings.require("SHOP_WEBHOOK_SECRET")
        notifiers[listeners.WEBHOOK] = WebhookHandler(services)
    slots, policy = settings.shop_concurrency, retry_policy(settings)
    return [
        Part(
            FLOW, partial(listeners.plan_listeners, settings), local_receiver(services, FLOW, work)
        ),
        *(Part(n, receiver=Receiver(n, {n: it}, slots, policy)) for n, it in notifiers.items()),
    ]


def _receipt(event: OrderEvent) -> str:
    amount = f"{to_major(event.amount_minor, event.currency)} {event.currency}"
    return f"Thank you. We have received {amount} for order {event.order_id}."
