"""Planted faults. Every address is a server of the test's own, or a port that it holds shut."""

import asyncio
import json
import socket
import ssl

import pytest
from confluent_kafka.admin import (
    AdminClient,
    AlterConfigOpType,
    ConfigEntry,
    ConfigResource,
    NewPartitions,
)

from ops.doctor.database import check_database
from ops.doctor.kafka import check_kafka
from ops.doctor.providers import check_settings
from ops.doctor.receivers import check_receivers
from ops.doctor.servers import check_registry
from ops.local.deployment import Deployment, eventually
from ops.local.infra import isolated
from ops.local.kafka import InMemoryKafka
from ops.local.process import LOOPBACK, free_port
from ops.sandbox.certificates import issue
from ops.sandbox.server import Provider
from paystream.db.database import database_url
from paystream.db.migrate import migrate_tables
from paystream.kafka.config import client_config
from paystream.settings import load_settings

SECRET = "hunter2-hunter2-hunter2"
PATIENT = 30
NO_FSYNC = "fsync=off"  # as the suite runs its own PostgreSQL


@pytest.fixture
def shut():
    with socket.socket() as held:
        held.bind((LOOPBACK, 0))
        yield f"{LOOPBACK}:{held.getsockname()[1]}"


@pytest.fixture
def silent():
    with socket.create_server((LOOPBACK, 0)) as server:
        yield f"{LOOPBACK}:{server.getsockname()[1]}"


def faults(findings):
    assert all(it.remedy for it in findings if it.status == "fault")
    found = [f"{it.check}: {it.detail}" for it in findings if it.status == "fault"]
    return [it for it in found if NO_FSYNC not in it]


def test_a_sound_deployment_passes_untouched_and_then_each_topic_fault_is_named(own, infra):
    result = own.command("doctor", "--timeout", PATIENT, "--json")
    report = json.loads(result.stdout)
    failed = [
        it["detail"].partition(":")[0] for it in report["findings"] if it["status"] == "fault"
    ]
    assert failed == ([NO_FSYNC] if infra.postgres else [])
    assert (report["ok"], result.returncode) == (not failed, len(failed))
    passed = [it for it in report["findings"] if it["status"] == "ok"]
    checks = {"settings", "broker", "topics", "database", "migrations", "pairing", "receivers"}
    assert {it["check"] for it in passed} == checks
    reached = {it["detail"].split()[0] for it in passed if it["check"] == "receivers"}
    assert reached == {kind.url_setting for kind in own.sandbox.providers} | {"MOOLA_USERS_API_URL"}
    assert not any(provider.calls for provider in own.sandbox.providers.values())

    settings = load_settings(own.settings | {"KAFKA_REPLICATION_FACTOR": "9"})
    admin, prefix = AdminClient(client_config(settings)), settings.kafka_topic_prefix

    def alter(topic, name, value):
        entry = ConfigEntry(name, value, incremental_operation=AlterConfigOpType.SET)
        resource = ConfigResource("topic", prefix + topic, incremental_configs=[entry])
        return admin.incremental_alter_configs([resource])

    for change in (
        admin.delete_topics([prefix + "funder.dlq"]),
        admin.create_partitions([NewPartitions(prefix + "moola.p2m", 3)]),
        alter("moola.carts", "cleanup.policy", "compact,delete"),
        alter("payments.events", "cleanup.policy", "compact"),
        alter("orders.events", "min.insync.replicas", "7"),
        alter("billing.events", "unclean.leader.election.enable", "true"),
    ):
        next(iter(change.values())).result()
    expected = (
        f"missing topics ({prefix}funder.dlq)",
        f"{prefix}moola.p2m has 3",
        f"the join's state ({prefix}moola.carts)",
        f"each key ({prefix}payments.events)",
        f"replicas ({prefix}orders.events)",
        f"the leader ({prefix}billing.events)",
        "not 9 (every topic)",
    )

    def all_are_named():
        found = "\n".join(faults(check_kafka(settings, PATIENT)))
        return all(text in found for text in expected)

    eventually(all_are_named, what="the planted faults")


def test_with_everything_down_each_fault_has_a_remedy_and_no_secret_shows(tmp_path, shut, silent):
    values = {
        "KAFKA_BOOTSTRAP_SERVERS": shut,
        "KAFKA_SECURITY_PROTOCOL": "SASL_PLAINTEXT",
        "KAFKA_SASL_USERNAME": "us",
        "KAFKA_SASL_PASSWORD": SECRET,
        "DATABASE_URL": f"postgresql://us:{SECRET}@{silent}/db",
        "SCHEMA_REGISTRY_URL": f"http://us:{SECRET}@{shut}",
        "RECEIPT_SMTP_URL": f"smtp://us:{SECRET}@{shut}",
        "RECEIPT_MESSAGE_URL": f"https://{silent}/{SECRET}",
        "LEMONSQUEEZY_API_URL": f"http://{shut}",
    }
    result = Deployment(values, None, tmp_path).command("doctor", "--timeout", 1, "--json")
    found = [it for it in json.loads(result.stdout)["findings"] if it["status"] == "fault"]
    checks = ["settings", "broker", "registry", "database", "receivers", "receivers"]
    assert (result.returncode, [it["check"] for it in found]) == (1, checks)
    assert all(it["remedy"] for it in found)
    assert SECRET not in result.stdout + result.stderr


def test_a_setting_that_does_not_load_is_a_finding(tmp_path):
    result = Deployment({"FUNDER_API_URL": SECRET}, None, tmp_path).command("doctor")
    assert result.returncode == 1
    assert "fault    settings: wrong setting: FUNDER_API_URL: expected an http" in result.stdout
    assert SECRET not in result.stdout + result.stderr


async def test_every_half_set_provider_is_named_in_one_run(shut):
    values = {
        "DATABASE_URL": f"postgresql://{shut}/db",
        "BY_DESIGN_API_URL": f"http://{shut}",
        "FUNDER_API_KEY": SECRET,
        "PAYSTREAM_ENCRYPTION_KEYS": SECRET,
        "LEMONSQUEEZY_API_URL": f"http://{shut}",
        "LEMONSQUEEZY_API_KEY": SECRET,
        "SHOP_WEBHOOK_URL": f"http://{shut}",
    }
    assert faults(await check_settings(load_settings(values))) == [
        "settings: missing setting: BY_DESIGN_INTEGRATION_USERNAME, BY_DESIGN_INTEGRATION_PASSWORD",
        "settings: missing setting: FUNDER_API_URL",
        "settings: missing setting: LEMONSQUEEZY_STORE_ID",
        "settings: missing setting: SHOP_WEBHOOK_SECRET",
        "settings: LEMONSQUEEZY_WEBHOOK_SECRET is not set, so its routes refuse every webhook",
    ]


async def test_a_provider_that_is_admitted_unsigned_is_not_closed(shut):
    values = {"DATABASE_URL": f"postgresql://{shut}/db", "PAYSTREAM_API_TOKEN": SECRET}
    values |= {"MOOLA_URL_SECRET": "short", "FLUID_AUTH_TOKEN": "x" * 16}
    found = await check_settings(load_settings(values | {"FLUID_WEBHOOK_SECRET": SECRET}))
    assert [(it.status, it.detail) for it in found[1:]] == [
        ("warning", "MOOLA_URL_SECRET admits a webhook by itself, and has under 16 characters"),
        (
            "warning",
            "FLUID_AUTH_TOKEN admits unsigned webhooks, although FLUID_WEBHOOK_SECRET is set",
        ),
    ]


async def mends(settings):
    return {it.detail: it.remedy for it in await check_settings(settings) if it.status == "fault"}


async def test_half_a_checkout_or_a_bad_key_says_how_to_mend_it(tmp_path, shut):
    base = {"DATABASE_URL": f"postgresql://{shut}/db", "BY_DESIGN_API_URL": f"http://{shut}"}
    base |= {"FLUID_API_URL": f"http://{shut}", "MOOLA_WEBHOOK_SECRET": SECRET}
    base |= {"FLUID_WEBHOOK_SECRET": SECRET}
    (bydesign, _), (sinks, remedy), (api, _) = (await mends(load_settings(base))).items()
    assert "BY_DESIGN_INTEGRATION_USERNAME" in bydesign
    assert "FLUID_API_TOKEN" in sinks and "_DESIGN_API_URL" not in sinks
    assert api == "missing setting: FLUID_CALLBACK_TOKEN, PAYSTREAM_PUBLIC_URL"
    assert "To turn it off, unset FLUID_API_*" in remedy

    key, junk = tmp_path / "key.pem", tmp_path / "junk.pem"
    key.write_bytes(issue("moola").key_pem)
    junk.write_text(SECRET)
    names = f"{sinks}, {api}".replace("missing setting: ", "").split(", ")
    whole = base | {it: str(key) if "_FILE" in it else f"http://{shut}" for it in names}
    assert await mends(load_settings(whole)) == {}
    for name in ("MOOLA_USERS_KEY_FILE", "MOOLA_CHECKOUT_KEY_FILE"):
        [(detail, remedy)] = (await mends(load_settings(whole | {name: str(junk)}))).items()
        assert detail.startswith(f"{name}: expected an RSA") and "openssl rsa" in remedy


async def test_a_tenants_file_that_is_sound_invalid_or_unreadable(tmp_path, shut):
    file = tmp_path / SECRET
    file.write_text(json.dumps({"t/1": {"access_token": SECRET, "webhook_secret": SECRET}}))
    values = {"DATABASE_URL": f"postgresql://{shut}/db", "MERCADOPAGO_API_URL": f"http://{shut}"}
    settings = load_settings(values | {"MERCADOPAGO_TENANTS_FILE": str(file)})
    assert "MERCADOPAGO" not in str(await check_settings(settings))
    file.write_text(json.dumps({"t/1": {"access_token": SECRET}}))
    findings = await check_settings(settings)
    assert not faults(findings) and "tenants with no webhook_secret: 1" in str(findings)

    for content, cause in (
        ('{"t/1": {"access_token": "' + SECRET, "not valid JSON"),
        (json.dumps({"t/1": {"token": SECRET}}), "t/1.access_token: it is missing"),
        (None, "No such file"),  # permissions would not stop a test that runs as root
    ):
        file.write_text(content) if content else file.unlink()
        [(detail, remedy)] = (await mends(settings)).items()
        assert detail.startswith("MERCADOPAGO_TENANTS_FILE: ") and cause in detail
        assert "docs/vending.md" in remedy and SECRET not in detail


async def test_missing_tables_old_tables_and_a_wrong_database(infra):
    with isolated(infra.settings, prefix="") as scratch:
        settings = load_settings(scratch)
        (missing,) = faults(await check_database(settings, PATIENT))
        migrate_tables(settings, "0001")
        (old,) = faults(await check_database(settings, PATIENT))
    assert "migrations: the tables are missing" in missing
    assert "migrations: the tables are older" in old

    url = database_url(settings).set(database=SECRET).render_as_string(hide_password=False)
    (wrong,) = faults(await check_database(load_settings({"DATABASE_URL": url}), PATIENT))
    assert "does not exist" in wrong and SECRET not in wrong


async def test_a_registry_without_our_schemas_is_asked_and_not_written_to():
    class Empty(Provider):
        routes = ()

    registry = Empty(free_port())
    await registry.start()
    try:
        settings = load_settings({"SCHEMA_REGISTRY_URL": registry.url})
        (found,) = faults(await asyncio.to_thread(check_registry, settings))
    finally:
        await registry.stop()
    assert "has no schema for" in found
    assert not registry.calls_to("", "/versions")


async def test_a_receivers_certificate_must_be_trusted(tmp_path, monkeypatch):
    authority = issue("authority")
    identity = issue("receiver", authority)
    (tmp_path / "ca.pem").write_bytes(authority.certificate_pem)
    (tmp_path / "server.pem").write_bytes(identity.key_pem + identity.certificate_pem)
    tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    tls.load_cert_chain(tmp_path / "server.pem")
    port = free_port()
    settings = load_settings({"FUNDER_API_URL": f"https://{LOOPBACK}:{port}"})
    async with await asyncio.start_server(lambda _, it: it.close(), LOOPBACK, port, ssl=tls):
        (untrusted,) = faults(await check_receivers(settings, PATIENT))
        monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "ca.pem"))
        (trusted,) = await check_receivers(settings, PATIENT)
    assert "FUNDER_API_URL: its certificate" in untrusted
    assert trusted.status == "ok"


def test_the_in_memory_broker_is_not_asked_what_it_cannot_tell():
    broker = InMemoryKafka("")
    settings = load_settings({"KAFKA_BOOTSTRAP_SERVERS": broker.bootstrap_servers})
    assert [it.status for it in check_kafka(settings, PATIENT)] == ["ok", "ok", "skipped"]
