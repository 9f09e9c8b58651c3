"""Sandbox webhooks as the ingress would type them, and a record of each released schema."""

import json
from itertools import count
from pathlib import Path

from paystream.catalogue import Routes
from paystream.settings import load_settings
from paystream.webhooks.source import Delivery

ROUTES = Routes(load_settings({}))
RELEASED = json.loads((Path(__file__).parents[1] / "released" / "records.json").read_text())

_clock = count(1_772_452_800_000_000, 1000)


def parse(webhook, received_at=None, charset=None):
    source, path = ROUTES.find(webhook.path)
    return source.parse(Delivery(path, webhook.body, received_at or next(_clock), charset))


def event(webhook, received_at=None):
    return parse(webhook, received_at).event
