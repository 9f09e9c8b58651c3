import pytest

from ops.doctor.receivers import receiver_settings
from ops.doctor.topics import judge_topics
from paystream.kafka.admin import TopicState
from paystream.settings import Settings, Url, load_settings
from schemas.topics import MOOLA_P2M

NOWHERE = "http://127.0.0.1:1"


@pytest.mark.parametrize(
    ("replicas", "in_sync", "least", "wanted", "expected"),
    [
        (3, 3, 2, 3, None),
        (3, 2, 2, 3, ("warning", "out of sync")),
        (3, 1, 2, 3, ("fault", "writes fail")),
        (3, 3, 1, 3, ("fault", "acknowledge alone")),
        (2, 2, 3, 2, ("fault", "above the 2 replicas")),
        (1, 1, 1, 3, ("fault", "factor is 1, not 3")),
        (1, 1, 1, 1, ("warning", "one copy")),
    ],
)
def test_replication(replicas, in_sync, least, wanted, expected):
    state = TopicState(MOOLA_P2M, "p2m", replicas, in_sync, {"min.insync.replicas": str(least)})
    findings = judge_topics([state], wanted)
    assert [(it.status, expected[1] in it.detail) for it in findings] == (
        [(expected[0], True)] if expected else []
    )


def test_only_receivers_that_are_on_are_listed():
    others = ("PAYSTREAM_URL", "PAYSTREAM_PUBLIC_URL", "SCHEMA_REGISTRY_URL", "DATABASE_URL")
    others += ("FLUID_CHECKOUT_URL", "OTEL_EXPORTER_OTLP_ENDPOINT")
    values = dict.fromkeys((*others, "LEMONSQUEEZY_API_URL", "SHOP_WEBHOOK_URL"), NOWHERE)
    assert receiver_settings(load_settings({})) == []
    assert receiver_settings(load_settings(values)) == ["SHOP_WEBHOOK_URL"]
    with_key = load_settings(values | {"LEMONSQUEEZY_API_KEY": "key"})
    assert receiver_settings(with_key) == ["SHOP_WEBHOOK_URL", "LEMONSQUEEZY_API_URL"]


def test_mercado_pago_is_on_with_either_kind_of_owner_and_not_with_its_address_alone():
    address = {"MERCADOPAGO_API_URL": NOWHERE}
    assert receiver_settings(load_settings(address)) == []
    for name in ("BALLBOX_MERCADOPAGO_ACCESS_TOKEN", "MERCADOPAGO_TENANTS_FILE"):
        assert receiver_settings(load_settings(address | {name: __file__})) == [*address]


def test_a_new_providers_address_is_found_by_its_name():
    class Later(Settings):
        acme_cards_api_url: Url | None = None
        acme_banks_api_url: Url = NOWHERE

    assert receiver_settings(Later(acme_cards_api_url=NOWHERE)) == ["ACME_CARDS_API_URL"]
