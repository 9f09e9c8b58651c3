import re
from pathlib import Path

import pytest

from paystream.errors import SetupError
from paystream.settings import Settings, environment, load_settings

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize(
    ("name", "value", "named"),
    [
        ("KAFKA_PARTITIONS", "many", None),
        ("KAFKA_BOOTSTRAP_SERVERS", "no-port", None),
        ("KAFKA_SSL_CA_FILE", "/no/such/file", None),
        ("KAFKA_SECURITY_PROTOCOL", "sasl_ssl", "KAFKA_SASL_USERNAME"),
        ("KAFKA_SASL_MECHANISM", "oauthbearer", "needs KAFKA_SECURITY_PROTOCOL"),
        ("KAFKA_SASL_OAUTHBEARER_CLIENT_ID", "us", "needs KAFKA_SASL_MECHANISM=OAUTHBEARER"),
        ("KAFKA_SASL_OAUTHBEARER_EXTENSIONS", "logicalCluster", None),
        ("BY_DESIGN_API_URL", "bydesign.example", None),
        ("PAYSTREAM_LEASE_SECONDS", "nan", None),
        ("PAYSTREAM_CARD_WAIT_SECONDS", "-1", None),
        ("MOOLA_DEFAULT_CURRENCY", "dollars", None),
    ],
)
def test_a_wrong_setting_is_named(name, value, named):
    with pytest.raises(SetupError, match=named or name):
        load_settings({name: value})


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_environment_beats_dotenv_which_beats_the_data_folder(encoding, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PAYSTREAM_LEASE_SECONDS", "3")
    dotenv = (
        "MOOLA_WEBHOOK_SECRET='a${b}#c'\r\nPAYSTREAM_LEASE_SECONDS=2\r\nPAYSTREAM_API_TOKEN=\r\n"
    )
    Path(".env").write_bytes(dotenv.encode(encoding))
    Path("env").write_text("MOOLA_WEBHOOK_SECRET=made-up\nPAYSTREAM_MAX_ATTEMPTS=1")
    settings = load_settings(environment(Path("env")))
    assert settings.secrets("MOOLA_WEBHOOK_SECRET") == (b"a${b}#c",)
    assert (settings.paystream_lease_seconds, settings.paystream_max_attempts) == (3, 1)
    assert settings.paystream_api_token is None
    assert "a${b}" not in repr(settings)


def test_the_manual_lists_exactly_the_settings():
    pages = [ROOT / "docs" / "settings.md", *ROOT.glob("docs/gateways/*.md")]
    rows = re.findall(r"^\| `.*?\|", "".join(page.read_text() for page in pages), re.MULTILINE)
    listed = set(re.findall(r"`([A-Z0-9_]+)`", "".join(rows)))
    assert listed == {name.upper() for name in Settings.model_fields}
