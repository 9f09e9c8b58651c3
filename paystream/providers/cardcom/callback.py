"""Cardcom's callback, as JSON, as a form, or as the legacy query.

It is not signed, so it is only a hint to ask for the page's result. Only the page's id is read.
"""

import json

from paystream.errors import UnusableError
from paystream.ids import stable_id
from paystream.webhooks.body import read_json
from paystream.webhooks.fields import checked_id
from paystream.webhooks.source import Delivery, Source, check_url_secret, form_fields
from schemas.events import CardcomCallback
from schemas.topics import CARDCOM_CALLBACKS, Publication

PATH = "/api/payments/callback"

_PAGE_ID_NAMES = ("lowprofileid", "lowprofilecode")


def parse(delivery: Delivery) -> Publication:
    fields = {**form_fields(delivery.query), **_body_fields(delivery)}
    found = {
        value.strip().lower()
        for name, value in fields.items()
        if name.lower().replace("_", "") in _PAGE_ID_NAMES and isinstance(value, str)
    } - {""}
    if len(found) != 1:
        raise UnusableError("the callback must name exactly one LowProfileId")
    page_id = checked_id(found.pop(), "LowProfileId")
    event = CardcomCallback(
        event_id=stable_id(page_id), received_at=delivery.received_at, page_id=page_id
    )
    return Publication(CARDCOM_CALLBACKS, page_id, event)


def _body_fields(delivery: Delivery) -> dict[str, object]:
    body = delivery.body
    text = body.decode(json.detect_encoding(body), "replace")
    if not text.lstrip().startswith("{"):
        return dict(form_fields(text.encode()))
    # The id is ASCII, so a name in an undeclared code page need not cost the callback.
    return dict(read_json(text.encode()))


SOURCE = Source(
    provider="cardcom",
    paths=(PATH,),
    secret_setting="CARDCOM_WEBHOOK_SECRET",
    verify=check_url_secret,
    parse=parse,
    sign=None,
    methods=("POST", "GET"),
    accepted_status=200,  # anything else is resent seven times
    keeps_body=False,
)
