"""Endpoints that only listen: a shop's webhook, and an SMS or WhatsApp sender."""

from typing import ClassVar

from ops.sandbox.server import Answer, Provider, Request


class _Listener(Provider):
    routes = (("POST", "/?", "hear"),)

    def state(self) -> object:
        return [request.json() for request in self.calls_to("hear")]

    def hear(self, request: Request) -> Answer:
        return Answer(200)


class Shop(_Listener):
    name = "Shop"
    url_setting = "SHOP_WEBHOOK_URL"
    credentials: ClassVar = {"SHOP_WEBHOOK_SECRET": "whsec_c2FuZGJveC1zaG9wLXNlY3JldA=="}


class Messages(_Listener):
    name = "Messages"
    url_setting = "RECEIPT_MESSAGE_URL"
    credentials: ClassVar = {}
