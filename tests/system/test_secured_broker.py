"""A broker of its own, behind SASL, mutual TLS and ACLs, that the tests may freeze and kill."""

import signal
from contextlib import closing

import pytest

from ops.kafka_access import ACCESS, grant
from ops.local import kafka_jars
from ops.local.deployment import ROLES, deployment, eventually
from ops.local.infra import isolated
from ops.local.kafka import KafkaCluster
from ops.local.process import free_port
from ops.sandbox.certificates import issue
from ops.sandbox.fluid import callback
from ops.sandbox.moola import Moola
from ops.sandbox.webhooks import checkout, line, p2m, synced
from paystream.errors import UnavailableError
from paystream.kafka.publisher import Outgoing, Publisher
from paystream.settings import load_settings
from schemas.codec import BUILT_IN
from schemas.topics import MOOLA_CARTS, MOOLA_P2M, PAYMENT_EVENTS
from tests.support.system import events, new_cart, paid, reaches, saves


@pytest.fixture(scope="module")
def secured(servers, tmp_path_factory):
    if missing := kafka_jars.missing_tool():
        pytest.skip(f"needs {missing}")
    folder = tmp_path_factory.mktemp("secured")
    authority = issue("authority")
    broker, client = issue("broker", authority), issue("client", authority)
    (folder / "ca.pem").write_bytes(authority.certificate_pem)
    (folder / "broker.pem").write_bytes(broker.key_pem + broker.certificate_pem)
    (folder / "client.pem").write_bytes(client.certificate_pem)
    (folder / "client.key").write_bytes(client.key_pem)
    address = f"127.0.0.1:{free_port()}"
    users = " ".join(f'user_{role}="pw"' for role in ACCESS)

    def secure_listener(plain):
        return {
            "listeners": f"{plain['listeners']},SASL_SSL://{address}",
            "advertised.listeners": f"{plain['advertised.listeners']},SASL_SSL://{address}",
            "listener.security.protocol.map": (
                "PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT,SASL_SSL:SASL_SSL"
            ),
            "sasl.enabled.mechanisms": "PLAIN",
            "listener.name.sasl_ssl.plain.sasl.jaas.config": (
                f"org.apache.kafka.common.security.plain.PlainLoginModule required {users};"
            ),
            "listener.name.sasl_ssl.ssl.client.auth": "required",
            "ssl.keystore.type": "PEM",
            "ssl.keystore.location": "broker.pem",
            "ssl.truststore.type": "PEM",
            "ssl.truststore.location": "ca.pem",
            "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
            "super.users": "User:ANONYMOUS",  # the plain listeners, which no role uses
        }

    settings = servers | {
        "KAFKA_BOOTSTRAP_SERVERS": address,
        "KAFKA_SECURITY_PROTOCOL": "SASL_SSL",
        "KAFKA_SASL_USERNAME": "migrate",
        "KAFKA_SASL_PASSWORD": "pw",
        "KAFKA_SSL_CA_FILE": str(folder / "ca.pem"),
        "KAFKA_SSL_CERT_FILE": str(folder / "client.pem"),
        "KAFKA_SSL_KEY_FILE": str(folder / "client.key"),
        "PAYSTREAM_PUBLISH_TIMEOUT_SECONDS": "2",
    }
    cluster = KafkaCluster(folder, extra=secure_listener)
    cluster.start()
    try:
        cluster.wait()
        administrator = load_settings({"KAFKA_BOOTSTRAP_SERVERS": cluster.bootstrap_servers})
        for role in ACCESS:
            grant(administrator, role, f"User:{role}")
        with isolated(settings, "") as scratch, deployment(scratch, folder / "roles") as running:
            running.settings["KAFKA_SASL_USERNAME"] = "api"  # for commands and the tests' reading
            for process in [running.add(role, KAFKA_SASL_USERNAME=role) for role in ROLES]:
                process.wait_ready()
            yield running, cluster.nodes[0]
    finally:
        cluster.nodes[0].kill()


def test_both_client_libraries_work_over_sasl_and_tls(secured):
    running, _ = secured
    token, order = new_cart()
    running.send(*paid(token, order))
    reaches(running, token)


def test_each_role_can_do_its_work_with_its_own_access(secured):
    running, _ = secured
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
    running, _ = secured
    publisher = Publisher(load_settings(running.settings | {"KAFKA_SASL_USERNAME": role}), BUILT_IN)
    with closing(publisher), pytest.raises(UnavailableError, match="TOPIC_AUTHORIZATION_FAILED"):
        await publisher.send([Outgoing(topic, b"key", None)])


def test_a_wrong_password_is_named(secured):
    running, _ = secured
    settings = {"KAFKA_SASL_PASSWORD": "wrong", "PAYSTREAM_STARTUP_WAIT_SECONDS": "0.1"}
    ingress = running.add("ingress", "locked-out", **settings)
    assert eventually(lambda: ingress.exit_code)
    assert "KAFKA_SASL_PASSWORD" in ingress.log.read_text()


def test_no_2xx_without_the_brokers_word_and_no_role_dies_of_an_outage(secured):
    running, broker = secured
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
    eventually(lambda: running.post(payment).is_success)
    reaches(running, token)
    assert len(saves(running, order)) == 1
    assert all(running.roles[role].is_running for role in ROLES)


def test_the_sinks_hand_a_checkouts_response_to_the_join(secured):
    running, _ = secured
    token, _ = new_cart()
    reference = running.call_back(callback(token))["redirect_url"].split("/")[-2]
    running.send(*running.sandbox[Moola].pay(reference))
    assert eventually(lambda: running.cart(token).get("fluid_order_id"))
