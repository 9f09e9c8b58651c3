import pytest

from ops.doctor.receivers import receiver_settings
from ops.doctor.topics import judge_topics
from paystream.kafka.needs import TopicState, broker_differences, differences, new_topic_config
from paystream.settings import Settings, Url, load_settings
from schemas.topics import MOOLA_CARTS, MOOLA_P2M, TOPICS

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


@pytest.mark.parametrize("days", [None, 30])
def test_topics_made_by_the_table_differ_from_it_in_nothing(days):
    made = [TopicState(it, it.name, 3, 3, new_topic_config(it, 3, days)) for it in TOPICS.values()]
    assert differences(made, 3, days) == []


@pytest.mark.parametrize(
    ("topic", "days", "setting", "value", "is_dangerous"),
    [
        (MOOLA_P2M, None, "retention.ms", "604800000", True),
        (MOOLA_P2M, 30, "retention.ms", "604800000", True),
        (MOOLA_P2M, 3, "retention.ms", "604800000", False),
        (MOOLA_P2M, 3, "retention.ms", "-1", False),
        (MOOLA_CARTS, None, "retention.ms", "604800000", None),
        (MOOLA_P2M, None, "retention.bytes", "1000000", True),
        (MOOLA_CARTS, None, "retention.bytes", "1000000", None),
        (MOOLA_P2M, None, "max.message.bytes", "1048588", True),
        (MOOLA_P2M, None, "max.message.bytes", "99000000", None),
        (MOOLA_P2M, None, "segment.bytes", "1048576", True),
        (MOOLA_P2M, None, "cleanup.policy", "delete,compact", True),
        (MOOLA_CARTS, None, "min.compaction.lag.ms", "0", True),
        (MOOLA_P2M, None, "min.insync.replicas", "3", False),
        (MOOLA_P2M, None, "message.timestamp.type", "LogAppendTime", False),
        (MOOLA_P2M, None, "message.timestamp.after.max.ms", "3600000", None),
        (MOOLA_P2M, None, "message.timestamp.before.max.ms", "1000", True),
    ],
)
def test_a_setting_is_dangerous_worth_a_warning_or_as_good(
    topic, days, setting, value, is_dangerous
):
    state = TopicState(topic, "it", 3, 3, new_topic_config(topic, 3, days) | {setting: value})
    found = [(it.setting, it.found, it.is_dangerous) for it in differences([state], 3, days)]
    assert found == ([] if is_dangerous is None else [(setting, value, is_dangerous)])


def test_settings_that_may_not_be_read_are_not_taken_for_good():
    [finding] = judge_topics([TopicState(MOOLA_P2M, "p2m", 3, 3, {})], 3)
    assert finding.status == "warning" and "DescribeConfigs" in finding.detail


def test_the_brokers_settings_for_groups():
    stock = {
        "group.min.session.timeout.ms": "6000",
        "group.max.session.timeout.ms": "1800000",
        "offset.metadata.max.bytes": "4096",
        "offsets.retention.minutes": "10080",
    }
    assert broker_differences(stock, 10) == broker_differences({}, 1) == []
    odd = stock | {"offset.metadata.max.bytes": "0", "offsets.retention.minutes": "1440"}
    assert {it.setting: it.is_dangerous for it in broker_differences(odd, 3)} == {
        "group.min.session.timeout.ms": True,
        "offset.metadata.max.bytes": True,
        "offsets.retention.minutes": False,
    }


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
