"""Access tokens for Kafka, from a token endpoint on loopback."""

import time

import pytest
from aiokafka.errors import KafkaConnectionError
from confluent_kafka import KafkaError, Producer

from ops.doctor.kafka import check_kafka
from ops.local.deployment import eventually
from ops.local.process import LOOPBACK, free_port
from ops.sandbox.issuer import SECRET, Issuer
from ops.sandbox.server import Fault
from paystream.errors import UnavailableError
from paystream.kafka.clients import refusal_in
from paystream.kafka.config import client_config
from paystream.kafka.tokens import Tokens
from paystream.settings import load_settings
from streams.credentials import credentials
from tests.support.serving import serving

OAUTH = "KAFKA_SASL_OAUTHBEARER_"


@pytest.fixture(scope="module")
def endpoint(tmp_path_factory):
    with serving(Issuer(free_port(), tmp_path_factory.mktemp("issuer"))) as issuer:
        yield issuer


@pytest.fixture
def issuer(endpoint):
    yield endpoint
    endpoint.faults.clear()
    endpoint.lifetimes.clear()


def settings_of(issuer, **changes):
    kafka = {
        "KAFKA_BOOTSTRAP_SERVERS": f"{LOOPBACK}:{free_port()}",
        "KAFKA_SECURITY_PROTOCOL": "SASL_SSL",
    }
    values = kafka | issuer.settings | {OAUTH + name: value for name, value in changes.items()}
    return load_settings({name: value for name, value in values.items() if value})


def test_a_token_is_renewed_early_and_outlasts_a_short_outage(issuer):
    issuer.lifetimes["paystream"] = 1000
    ahead = 0
    tokens = Tokens(settings_of(issuer), lambda: time.time() + ahead)
    first, asked = tokens.current(), len(issuer.calls)
    ahead = 600
    assert (tokens.current(), len(issuer.calls)) == (first, asked)

    issuer.faults.append(Fault(status=503))
    ahead = 810
    assert (tokens.current(), len(issuer.calls)) == (first, asked + 1)
    ahead = 1001
    with pytest.raises(UnavailableError, match=r"did not answer \(HTTP 503\)"):
        tokens.current()

    issuer.faults.clear()
    issuer.lifetimes["paystream"] = 5000
    ahead = 1010
    assert first != tokens.current() == issuer.issued[-1].token


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"CLIENT_SECRET": "mistyped"}, f"{OAUTH}CLIENT_SECRET (HTTP 401)"),
        ({"SCOPE": None}, f"refused {OAUTH}SCOPE"),
        ({"CA_FILE": None}, f"check {OAUTH}CA_FILE"),
        (
            {"TOKEN_ENDPOINT_URL": f"https://{LOOPBACK}:{free_port()}/token"},
            "TOKEN_ENDPOINT_URL did not answer (ConnectError)",
        ),
    ],
)
def test_the_doctor_says_why_there_is_no_token_and_shows_no_secret(issuer, changes, cause, capfd):
    found = check_kafka(settings_of(issuer, **changes), 0.1)[0]
    assert (found.status, cause in found.detail) == ("fault", True), found
    said = str(found) + "".join(capfd.readouterr())
    assert "mistyped" not in said and SECRET not in said


def test_a_token_that_librdkafka_would_not_take_is_named(issuer):
    issuer.faults.append(Fault(status=200, body={"access_token": "opaque"}, times=1))
    with pytest.raises(UnavailableError, match="gave no JWT"):
        Tokens(settings_of(issuer)).current()
    issuer.lifetimes["paystream"] = -1
    with pytest.raises(UnavailableError, match="check this machine's clock"):
        Tokens(settings_of(issuer)).current()


async def test_aiokafka_takes_a_missing_token_for_a_lost_connection_and_so_tries_again(issuer):
    issuer.faults.append(Fault(status=503))
    with pytest.raises(KafkaConnectionError, match="HTTP 503"):
        await credentials(settings_of(issuer)).oauth_cb.token()


def test_a_broker_that_goes_silent_during_a_login_has_refused_nothing(issuer):
    said = "SASL OAUTHBEARER mechanism handshake failed: Local: Timed out in queue"
    assert refusal_in(settings_of(issuer), KafkaError(KafkaError._AUTHENTICATION, said)) is None


def test_librdkafkas_log_does_not_repeat_what_the_endpoint_said(issuer, caplog):
    producer = Producer(client_config(settings_of(issuer, CLIENT_SECRET="mistyped")))
    eventually(lambda: producer.poll(0.05) >= 0 and "no token for Kafka" in caplog.text)
    assert "mistyped" not in caplog.text
