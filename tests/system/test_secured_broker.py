"""A broker of its own, behind SASL, mutual TLS and ACLs, that the tests may freeze and kill."""

import signal
import time
from contextlib import ExitStack, closing
from functools import partial
from typing import NamedTuple

import pytest
from aiokafka import AIOKafkaConsumer
from confluent_kafka.admin import (
    AdminClient,
    ScramCredentialInfo,
    ScramMechanism,
    UserScramCredentialUpsertion,
)
from faust.transport.drivers.aiokafka import credentials_to_aiokafka_auth

from ops.kafka_access import ACCESS, grant
from ops.local import kafka_jars
from ops.local.deployment import ROLES, Deployment, deployment, eventually
from ops.local.infra import isolated
from ops.local.kafka import KafkaCluster
from ops.local.process import Child, free_port
from ops.sandbox.certificates import issue
from ops.sandbox.fluid import callback
from ops.sandbox.issuer import AUDIENCE, SECRET, Issuer
from ops.sandbox.moola import Moola
from ops.sandbox.webhooks import checkout, line, p2m, synced
from paystream.errors import UnavailableError
from paystream.kafka.admin import Admin
from paystream.kafka.config import client_config
from paystream.kafka.publisher import Outgoing, Publisher
from paystream.settings import load_settings
from schemas.codec import BUILT_IN
from schemas.topics import MOOLA_CARTS, MOOLA_P2M, PAYMENT_EVENTS
from streams.credentials import credentials
from tests.support.serving import serving
from tests.support.system import events, new_cart, paid, reaches, saves

CLIENT_ID = "KAFKA_SASL_OAUTHBEARER_CLIENT_ID"
SECURITY = "org.apache.kafka.common.security"
SCRAM = ("SCRAM-SHA-256", "SCRAM-SHA-512")
TOKEN_SECONDS = 8


class Secured(NamedTuple):
    running: Deployment
    """Its roles and commands log in with tokens."""
    broker: Child
    issuer: Issuer
    by_password: dict[str, str]
    """The settings for another listener."""
    ready_at: float


def listeners(by_password, by_token, issuer, plain):
    both = f",PASSWORD://{by_password},TOKEN://{by_token}"
    users = " ".join(f'user_{role}="pw"' for role in ACCESS)
    return {
        "listeners": plain["listeners"] + both,
        "advertised.listeners": plain["advertised.listeners"] + both,
        "listener.security.protocol.map": (
            "PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT,PASSWORD:SASL_SSL,TOKEN:SASL_SSL"
        ),
        "listener.name.password.ssl.client.auth": "required",
        "listener.name.password.sasl.enabled.mechanisms": ",".join(["PLAIN", *SCRAM]),
        "listener.name.password.plain.sasl.jaas.config": (
            f"{SECURITY}.plain.PlainLoginModule required {users};"
        ),
        **{
            f"listener.name.password.{mechanism.lower()}.sasl.jaas.config": (
                f"{SECURITY}.scram.ScramLoginModule required;"
            )
            for mechanism in SCRAM
        },
        "listener.name.token.ssl.client.auth": "required",
        "listener.name.token.sasl.enabled.mechanisms": "OAUTHBEARER",
        # With any limit, a session also ends when its token does.
        "listener.name.token.oauthbearer.connections.max.reauth.ms": 3_600_000,
        "listener.name.token.oauthbearer.sasl.jaas.config": (
            f"{SECURITY}.oauthbearer.OAuthBearerLoginModule required;"
        ),
        "listener.name.token.oauthbearer.sasl.server.callback.handler.class": (
            f"{SECURITY}.oauthbearer.OAuthBearerValidatorCallbackHandler"
        ),
        "sasl.oauthbearer.jwks.endpoint.url": issuer.keys_file.as_uri(),
        "sasl.oauthbearer.expected.audience": AUDIENCE,
        "sasl.oauthbearer.clock.skew.seconds": 0,
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": "broker.pem",
        "ssl.truststore.type": "PEM",
        "ssl.truststore.location": "ca.pem",
        "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "super.users": "User:ANONYMOUS",  # the plain listeners, which no role uses
    }


def mutual_tls(folder):
    authority = issue("authority")
    broker, client = issue("broker", authority), issue("client", authority)
    (folder / "ca.pem").write_bytes(authority.certificate_pem)
    (folder / "broker.pem").write_bytes(broker.key_pem + broker.certificate_pem)
    (folder / "client.pem").write_bytes(client.certificate_pem)
    (folder / "client.key").write_bytes(client.key_pem)
    return {
        "KAFKA_SECURITY_PROTOCOL": "SASL_SSL",
        "KAFKA_SSL_CA_FILE": str(folder / "ca.pem"),
        "KAFKA_SSL_CERT_FILE": str(folder / "client.pem"),
        "KAFKA_SSL_KEY_FILE": str(folder / "client.key"),
    }


def add_users(cluster):
    administrator = load_settings({"KAFKA_BOOTSTRAP_SERVERS": cluster.bootstrap_servers})
    admin = AdminClient(client_config(administrator))
    for mechanism in (ScramMechanism.SCRAM_SHA_256, ScramMechanism.SCRAM_SHA_512):
        user = UserScramCredentialUpsertion("api", ScramCredentialInfo(mechanism, 4096), b"pw")
        admin.alter_user_scram_credentials([user])["api"].result()
    for role in ACCESS:
        grant(administrator, role, f"User:{role}")


@pytest.fixture(scope="module")
def secured(servers, tmp_path_factory):
    if missing := kafka_jars.missing_tool():
        pytest.skip(f"needs {missing}")
    folder = tmp_path_factory.mktemp("secured")
    issuer = Issuer(free_port(), folder)
    issuer.lifetimes["streams"] = TOKEN_SECONDS  # it has both client libraries
    common = servers | mutual_tls(folder) | {"PAYSTREAM_PUBLISH_TIMEOUT_SECONDS": "2"}
    addresses = [f"127.0.0.1:{free_port()}" for _ in range(2)]
    by_password = common | {
        "KAFKA_BOOTSTRAP_SERVERS": addresses[0],
        "KAFKA_SASL_USERNAME": "api",
        "KAFKA_SASL_PASSWORD": "pw",
    }
    by_token = (common | issuer.settings) | {
        "KAFKA_BOOTSTRAP_SERVERS": addresses[1],
        "KAFKA_SASL_OAUTHBEARER_EXTENSIONS": "logicalCluster=lkc-1, identityPoolId=pool-1",
        CLIENT_ID: "migrate",
    }
    cluster = KafkaCluster(folder, extra=partial(listeners, *addresses, issuer))
    with ExitStack() as stack:
        allowed = f"-Dorg.apache.kafka.sasl.oauthbearer.allowed.urls={issuer.keys_file.as_uri()}"
        stack.enter_context(pytest.MonkeyPatch.context()).setenv("JDK_JAVA_OPTIONS", allowed)
        cluster.start()
        stack.callback(cluster.nodes[0].kill)
        stack.enter_context(serving(issuer))
        cluster.wait()
        add_users(cluster)
        scratch = stack.enter_context(isolated(by_token, ""))
        running = stack.enter_context(deployment(scratch, folder / "roles"))
        running.settings[CLIENT_ID] = "api"  # for commands and the tests' reading
        for process in [running.add(role, **{CLIENT_ID: role}) for role in ROLES]:
            process.wait_ready()
        yield Secured(running, cluster.nodes[0], issuer, by_password, time.time())


@pytest.mark.parametrize("mechanism", ["PLAIN", *SCRAM])
async def test_both_client_libraries_log_in_with_a_password(secured, mechanism):
    settings = load_settings(secured.by_password | {"KAFKA_SASL_MECHANISM": mechanism})
    assert MOOLA_P2M.name in Admin(settings).metadata(30).topics
    login = credentials_to_aiokafka_auth(credentials(settings))
    async with AIOKafkaConsumer(bootstrap_servers=settings.kafka_bootstrap_servers, **login) as it:
        assert MOOLA_P2M.name in await it.topics()


def test_each_role_can_do_its_work_with_its_own_access(secured):
    running = secured.running
    token, order = new_cart()
    # An order without a cart token passes through both tables and both of the ways into them.
    running.send(synced(None, order, id=order), checkout(token, order))
    payment = p2m(token, line(f"L-{order}"))
    letter = running.post(payment._replace(body=b"unusable")).json()["dead_letter"]
    corrected = running.folder / "corrected.json"
    corrected.write_bytes(payment.body)

    assert running.command("dlq", "redrive", letter, "--body", corrected).returncode == 0
    reaches(running, token)
    assert eventually(lambda: events(running, PAYMENT_EVENTS, token))
    asked = {"operator": "test", "reason": "access", "consumer": "streams", "dry_run": False}
    path = "/v1/replays/" + running.api("POST", "/v1/replays", json=asked).json()["id"]
    eventually(lambda: running.api("GET", path).json()["state"] == "done")
    assert running.api("GET", path).json()["report"]["carts"]
    eventually(lambda: b"paystream_consumer_lag{" in running.roles["sinks"].get("/metrics")[1])


@pytest.mark.parametrize(
    ("role", "topic"),
    [("ingress", PAYMENT_EVENTS), ("streams", MOOLA_P2M), ("sinks", MOOLA_CARTS)],
)
async def test_a_role_cannot_write_what_another_vouches_for(secured, role, topic):
    running = secured.running
    publisher = Publisher(load_settings(running.settings | {CLIENT_ID: role}), BUILT_IN)
    with closing(publisher), pytest.raises(UnavailableError, match="TOPIC_AUTHORIZATION_FAILED"):
        await publisher.send([Outgoing(topic, b"key", None)])


def test_each_refused_login_is_named_at_start_up_and_no_secret_shows(secured):
    by_token, by_password = secured.running.settings, secured.by_password
    wrong = {
        "KAFKA_SASL_PASSWORD": by_password | {"KAFKA_SASL_PASSWORD": "mistyped"},
        "does not offer KAFKA_SASL_MECHANISM=OAUTHBEARER": by_token
        | {"KAFKA_BOOTSTRAP_SERVERS": by_password["KAFKA_BOOTSTRAP_SERVERS"]},
        "Kafka refused the token": by_token | {"KAFKA_SASL_OAUTHBEARER_SCOPE": "another"},
        "KAFKA_SASL_OAUTHBEARER_CLIENT_SECRET (HTTP 401)": by_token
        | {"KAFKA_SASL_OAUTHBEARER_CLIENT_SECRET": "mistyped"},
    }
    ingress = secured.running.add(
        "ingress",
        "locked-out",
        KAFKA_SASL_OAUTHBEARER_CLIENT_SECRET="mistyped",
        PAYSTREAM_STARTUP_WAIT_SECONDS="0.1",
    )
    for cause, values in wrong.items():
        admin = Admin(load_settings(values))
        eventually(lambda: cause in complaint_of(admin), what=cause)  # noqa: B023
    assert eventually(lambda: ingress.exit_code) == 1
    said = ingress.log.read_text()
    assert "KAFKA_SASL_OAUTHBEARER_CLIENT_SECRET" in said
    assert "mistyped" not in said


def complaint_of(admin):
    with pytest.raises(UnavailableError) as raised:
        admin.metadata(0.2)
    return str(raised.value)


def test_work_goes_on_after_every_first_token_and_session_has_ended(secured):
    running, issuer = secured.running, secured.issuer
    eventually(lambda: time.time() > secured.ready_at + TOKEN_SECONDS)
    token, order = new_cart()
    running.send(*paid(token, order))
    reaches(running, token)
    logs = "".join(running.roles[role].log.read_text() for role in ROLES)
    assert not any(secret in logs for secret in [SECRET, *(it.token for it in issuer.issued)])


def test_no_2xx_without_the_brokers_word_and_no_role_dies_of_an_outage(secured):
    running, broker = secured.running, secured.broker
    token, order = new_cart()
    payment, fluid = paid(token, order)
    running.send(fluid)

    broker.send(signal.SIGSTOP)
    frozen = running.post(payment)
    assert (frozen.status_code, frozen.headers["retry-after"]) == (503, "5")
    broker.kill()
    assert running.post(payment._replace(body=b"unusable")).status_code == 503
    assert not running.roles["ingress"].is_ready()

    broker.start()
    broker.wait_until(lambda: running.post(payment).is_success)
    reaches(running, token)
    assert len(saves(running, order)) == 1
    assert all(running.roles[role].is_running for role in ROLES)


def test_the_sinks_hand_a_checkouts_response_to_the_join(secured):
    running = secured.running
    token, _ = new_cart()
    reference = running.call_back(callback(token))["redirect_url"].split("/")[-2]
    running.send(*running.sandbox[Moola].pay(reference))
    assert eventually(lambda: running.cart(token).get("fluid_order_id"))
