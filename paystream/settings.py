"""All settings. Each is the environment variable of the same name in capitals."""

import hmac
import io
import json
import os
from collections.abc import Mapping
from decimal import Decimal
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar

from dotenv import dotenv_values
from pydantic import (
    BaseModel,
    Field,
    FilePath,
    PrivateAttr,
    SecretStr,
    ValidationError,
    model_validator,
)
from pydantic_settings import BaseSettings, PydanticBaseSettingsSource, SettingsConfigDict

from paystream.errors import SetupError, UnusableError
from paystream.money import check_whole_minor
from paystream.setting_types import (
    Brokers,
    ConsoleUsers,
    Count,
    Currency,
    ExactUrl,
    LongKeys,
    Mechanism,
    Protocol,
    SaslExtensions,
    Seconds,
    SmtpUrl,
    StandardSecret,
    TimeZone,
    Upper,
    Url,
    UrlPath,
    in_plain_words,
    shaped,
)

Model = TypeVar("Model", bound=BaseModel)

# Secrets that we put in a callback address. Unless set, they follow from the encryption keys.
_CHOSEN_BY_US = (
    "CARDCOM_WEBHOOK_SECRET",
    "MPESA_WEBHOOK_SECRET",
    "PESAPAL_WEBHOOK_SECRET",
    "PESAPAL_RETURN_SECRET",
)


class Settings(BaseSettings):
    """`docs/settings.md` explains each one. Build it with `load_settings`."""

    model_config = SettingsConfigDict(extra="ignore", frozen=True, hide_input_in_errors=True)

    kafka_bootstrap_servers: Brokers | None = None
    kafka_security_protocol: Annotated[Protocol, Upper] = "PLAINTEXT"
    kafka_sasl_mechanism: Annotated[Mechanism, Upper] = "PLAIN"
    kafka_sasl_username: str | None = None
    kafka_sasl_password: SecretStr | None = None
    kafka_sasl_oauthbearer_token_endpoint_url: ExactUrl | None = Field(None, repr=False)
    kafka_sasl_oauthbearer_client_id: str | None = None
    kafka_sasl_oauthbearer_client_secret: SecretStr | None = None
    kafka_sasl_oauthbearer_scope: str | None = None
    kafka_sasl_oauthbearer_extensions: SaslExtensions | None = None
    kafka_sasl_oauthbearer_ca_file: FilePath | None = None
    kafka_ssl_ca_file: FilePath | None = None
    kafka_ssl_cert_file: FilePath | None = None
    kafka_ssl_key_file: FilePath | None = None
    kafka_ssl_key_password: SecretStr | None = None
    kafka_topic_prefix: Annotated[
        str, shaped("[A-Za-z0-9._-]{0,100}", "at most 100 letters, digits, dots, _ or -")
    ] = ""
    kafka_partitions: Count = 4
    kafka_replication_factor: Count | None = None
    kafka_retention_days: Count | None = None
    kafka_session_timeout_seconds: Annotated[float, Field(ge=1, le=60)] = 10
    schema_registry_url: Url | None = Field(None, repr=False)
    schema_registry_ca_file: FilePath | None = None

    database_url: SecretStr | None = None
    database_timeout_seconds: Annotated[float, Field(ge=1, le=3600)] = 15

    moola_webhook_secret: SecretStr | None = None
    moola_webhook_secret_previous: SecretStr | None = None
    moola_url_secret: SecretStr | None = None
    moola_url_secret_previous: SecretStr | None = None
    moola_invoice_prefix: str = "NULF-CT:"
    moola_default_currency: Currency = "USD"
    fluid_webhook_secret: SecretStr | None = None
    fluid_webhook_secret_previous: SecretStr | None = None
    fluid_auth_token: SecretStr | None = None
    fluid_auth_token_previous: SecretStr | None = None
    fluid_timestamp_tolerance_seconds: Count = 300

    fluid_api_url: Url | None = None
    fluid_api_token: SecretStr | None = None
    fluid_callback_token: SecretStr | None = None
    fluid_callback_token_previous: SecretStr | None = None
    fluid_checkout_url: Url | None = None
    moola_checkout_api_url: Url | None = None
    moola_checkout_api_code: str | None = None
    moola_checkout_key_file: FilePath | None = None
    moola_users_api_url: Url | None = None
    moola_users_api_code: str | None = None
    moola_users_key_file: FilePath | None = None
    moola_users_onboard_path: UrlPath = "/login/on-board"
    moola_users_products: Annotated[
        str, shaped(r"(\s*\w{3}\s*=\s*[\w-]+\s*(,|$))*", "a list such as USD=uuid,EUR=uuid")
    ] = ""
    checkout_default_sponsor: str = "1"
    checkout_timeout_seconds: Seconds = 30

    by_design_api_url: Url | None = None
    by_design_integration_username: str | None = None
    by_design_integration_password: SecretStr | None = None
    by_design_credit_card_account_id: Count = 30
    by_design_timeout_seconds: Seconds = 30
    by_design_concurrency: Annotated[int, Field(gt=0, le=1000)] = 64
    by_design_calls_per_second: Seconds | None = None
    by_design_payment_listing: bool = True
    by_design_payment_listing_path: Annotated[
        str, shaped(r"/.*\{order_id\}.*", "a path that begins with / and holds {order_id}")
    ] = "/api/order/Payment?orderID={order_id}"

    cardcom_api_url: Url | None = None
    cardcom_terminal_number: Count | None = None
    cardcom_api_name: SecretStr | None = None
    cardcom_api_password: SecretStr | None = None
    cardcom_webhook_secret: SecretStr | None = None
    cardcom_webhook_secret_previous: SecretStr | None = None
    cardcom_timeout_seconds: Seconds = 30
    cardcom_concurrency: Annotated[int, Field(gt=0, le=1000)] = 16
    cardcom_calls_per_second: Seconds | None = None
    cardcom_resend_wait_seconds: Seconds = 30
    cardcom_recurring: bool = False

    funder_api_url: Url | None = None
    funder_api_key: SecretStr | None = None
    funder_timeout_seconds: Seconds = 30
    funder_concurrency: Annotated[int, Field(gt=0, le=1000)] = 16
    funder_calls_per_second: Seconds | None = None
    funder_token_registered_path: str = "api/payments/token-registered"
    funder_eligible_for_billing_path: str = "api/payments/eligible-for-billing"
    funder_billing_success_path: str = "api/payments/billing/success"
    funder_billing_failed_path: str = "api/payments/billing/failed"

    billing_day: Annotated[int, Field(ge=1, le=31)] | None = None
    billing_hour: Annotated[int, Field(ge=0, le=23)] = 6
    billing_time_zone: TimeZone = "Asia/Jerusalem"
    billing_max_tries: Count = 3
    billing_retry_after_hours: Annotated[float, Field(ge=0, le=744)] = 72

    shop_authority_mode: Annotated[Literal["WINS-JS", "HYBRID"], Upper] = "WINS-JS"
    shop_sweep_seconds: Seconds = 900
    shop_commission_percent: Annotated[Decimal, Field(ge=0, le=100)] = Decimal(0)
    shop_timeout_seconds: Seconds = 30
    shop_concurrency: Annotated[int, Field(gt=0, le=1000)] = 16
    shop_extra_gateways: str = ""
    shop_webhook_url: Url | None = None
    shop_webhook_secret: StandardSecret | None = None
    shop_webhook_secret_previous: StandardSecret | None = None
    receipt_smtp_url: SmtpUrl | None = None
    receipt_from: Annotated[str, shaped(r"[^\r\n]+@[^\r\n]+", "an e-mail address")] | None = None
    receipt_message_url: Url | None = None
    receipt_message_token: SecretStr | None = None

    paypal_api_url: Url | None = None
    paypal_client_id: str | None = None
    paypal_client_secret: SecretStr | None = None
    paypal_merchant_id: (
        Annotated[str, Upper, shaped("[A-Z0-9_-]+", "letters, digits, _ or -")] | None
    ) = None
    paypal_webhook_id: SecretStr | None = None
    paypal_webhook_id_previous: SecretStr | None = None
    paypal_cert_origins: str | None = None
    paypal_ca_file: FilePath | None = None

    mpesa_api_url: Url | None = None
    mpesa_consumer_key: SecretStr | None = None
    mpesa_consumer_secret: SecretStr | None = None
    mpesa_shortcode: Count | None = None
    mpesa_passkey: SecretStr | None = None
    mpesa_till: Count | None = None
    mpesa_initiator: str | None = None
    mpesa_security_credential: SecretStr | None = None
    mpesa_webhook_secret: SecretStr | None = None
    mpesa_webhook_secret_previous: SecretStr | None = None

    pesapal_api_url: Url | None = None
    pesapal_consumer_key: SecretStr | None = None
    pesapal_consumer_secret: SecretStr | None = None
    pesapal_webhook_secret: SecretStr | None = None
    pesapal_webhook_secret_previous: SecretStr | None = None
    pesapal_return_secret: SecretStr | None = None
    pesapal_return_secret_previous: SecretStr | None = None

    lemonsqueezy_api_url: Url = "https://api.lemonsqueezy.com"
    lemonsqueezy_api_key: SecretStr | None = None
    lemonsqueezy_store_id: Count | None = None
    lemonsqueezy_variant_id: Count | None = None
    lemonsqueezy_currency: Currency = "USD"
    lemonsqueezy_test_mode: bool = False
    lemonsqueezy_webhook_secret: SecretStr | None = None
    lemonsqueezy_webhook_secret_previous: SecretStr | None = None

    mercadopago_api_url: Url = "https://api.mercadopago.com"
    mercadopago_currency: Currency = "ARS"
    mercadopago_tenants_file: FilePath | None = None
    mercadopago_timestamp_tolerance_seconds: Count | None = None
    mercadopago_timeout_seconds: Seconds = 10
    mercadopago_concurrency: Annotated[int, Field(gt=0, le=1000)] = 32
    ballbox_mercadopago_access_token: SecretStr | None = None
    ballbox_mercadopago_webhook_secret: SecretStr | None = None
    ballbox_mercadopago_webhook_secret_previous: SecretStr | None = None
    ballbox_mercadopago_external_pos_id: str | None = None
    vending_qr_seconds: Annotated[int, Field(ge=30, le=86_400)] = 180
    vending_poll_seconds: Seconds = 5
    vending_result_seconds: Seconds = 600
    vending_dispense_by_command: bool = False

    payments_workers: Annotated[int, Field(gt=0, le=1000)] = 20
    payments_queue_capacity: Annotated[int, Field(ge=0)] = 1000

    paystream_encryption_keys: LongKeys | None = None
    paystream_public_url: Url | None = None
    paystream_api_token: SecretStr | None = None
    paystream_api_wait_seconds: Seconds = 25
    paystream_url: Url | None = None
    paystream_state_dir: Path = Path(".paystream/state")
    paystream_card_wait_seconds: Annotated[float, Field(ge=0, le=10**9)] = 30
    paystream_overdue_seconds: Seconds = 3600
    paystream_retry_base_seconds: Seconds = 30
    paystream_max_attempts: Count = 5
    paystream_lease_seconds: Annotated[float, Field(ge=1, le=10**6)] = 60
    paystream_max_backlog: Count = 50_000
    paystream_cart_retention_seconds: Seconds = 30 * 86_400
    paystream_publish_timeout_seconds: Annotated[float, Field(ge=1, le=20)] = 5
    paystream_startup_wait_seconds: Seconds = 30
    paystream_console_users: ConsoleUsers | None = None
    paystream_extra_flows: str = ""
    paystream_trace_share: Annotated[float, Field(gt=0, le=1)] = 1
    otel_exporter_otlp_endpoint: Url | None = None
    paystream_log_level: Annotated[Literal["DEBUG", "INFO", "WARNING", "ERROR"], Upper] = "INFO"

    _of_added_flows: dict[str, str] = PrivateAttr(default_factory=dict)

    @classmethod
    def settings_customise_sources(
        cls,
        settings_cls: type[BaseSettings],
        init_settings: PydanticBaseSettingsSource,
        env_settings: PydanticBaseSettingsSource,
        dotenv_settings: PydanticBaseSettingsSource,
        file_secret_settings: PydanticBaseSettingsSource,
    ) -> tuple[PydanticBaseSettingsSource, ...]:
        # `environment` does the layering, because child processes need the same layers.
        return (init_settings,)

    @model_validator(mode="after")
    def _check_kafka_login(self) -> Self:
        uses_sasl = self.kafka_security_protocol.startswith("SASL")
        if self.kafka_sasl_mechanism == "OAUTHBEARER":
            if not uses_sasl:
                raise SetupError(
                    "KAFKA_SASL_MECHANISM=OAUTHBEARER needs KAFKA_SECURITY_PROTOCOL=SASL_SSL"
                )
            self.require(
                "KAFKA_SASL_OAUTHBEARER_TOKEN_ENDPOINT_URL",
                "KAFKA_SASL_OAUTHBEARER_CLIENT_ID",
                "KAFKA_SASL_OAUTHBEARER_CLIENT_SECRET",
            )
        elif self.has_any("KAFKA_SASL_OAUTHBEARER_"):
            raise SetupError("KAFKA_SASL_OAUTHBEARER_* needs KAFKA_SASL_MECHANISM=OAUTHBEARER")
        elif uses_sasl:
            self.require("KAFKA_SASL_USERNAME", "KAFKA_SASL_PASSWORD")
        elif self.kafka_sasl_username:
            raise SetupError("KAFKA_SASL_USERNAME needs KAFKA_SECURITY_PROTOCOL=SASL_SSL")
        return self

    @model_validator(mode="after")
    def _check_kafka_tls(self) -> Self:
        if self.kafka_ssl_cert_file or self.kafka_ssl_key_file:
            self.require("KAFKA_SSL_CERT_FILE", "KAFKA_SSL_KEY_FILE")
        has_tls_files = self.kafka_ssl_ca_file or self.kafka_ssl_cert_file
        if has_tls_files and not self.kafka_security_protocol.endswith("SSL"):
            raise SetupError("the KAFKA_SSL_* files need KAFKA_SECURITY_PROTOCOL=SSL or SASL_SSL")
        return self

    def require(self, *names: str) -> None:
        if missing := [name for name in names if getattr(self, name.lower()) is None]:
            raise SetupError(f"missing setting: {', '.join(missing)}")

    def text(self, name: str) -> str:
        """A setting that must be there, with any secrecy taken off."""
        self.require(name)
        value = getattr(self, name.lower())
        return value.get_secret_value() if isinstance(value, SecretStr) else str(value)

    def secrets(self, name: str) -> tuple[bytes, ...]:
        """A webhook secret and, during a rotation, the one before it."""
        if name.lower() not in Settings.model_fields:  # an added gateway's own setting
            return tuple(value.encode() for value in [os.environ.get(name)] if value)
        both = (getattr(self, name.lower()), getattr(self, f"{name.lower()}_previous"))
        found = tuple(secret.get_secret_value().encode() for secret in both if secret)
        if not found and name in _CHOSEN_BY_US:
            return tuple(key.hex().encode() for key in self.derived_keys(name))
        return found

    def derived_keys(self, purpose: str) -> list[bytes]:
        """A key for this purpose alone from each encryption key, newest first."""
        keys = self.paystream_encryption_keys
        secrets = keys.get_secret_value().split(",") if keys else []
        return [hmac.digest(key.strip().encode(), purpose.encode(), "sha256") for key in secrets]

    def has_any(self, prefix: str) -> bool:
        """Whether a provider's address or any of its credentials is set, which turns it on."""
        return any(name.startswith(prefix.upper()) for name in self._of_added_flows) or any(
            name.startswith(prefix.lower()) and field.default is None and getattr(self, name)
            for name, field in Settings.model_fields.items()
        )

    def of_flow(self, model: type[Model]) -> Model:
        """An added flow's own settings. The name of each field begins with `flow_`."""
        return _validated(model, self._of_added_flows)


def environment(*fallback_files: Path) -> dict[str, str]:
    """The settings that are set: by the environment, else by `.env`, else by these files."""
    layers = [*map(read_env_file, (*reversed(fallback_files), Path(".env"))), os.environ]
    return {
        name.upper(): value.strip()
        for layer in layers
        for name, value in layer.items()
        if (name.lower() in Settings.model_fields or _is_added(name)) and value.strip()
    }


def read_env_file(path: Path) -> dict[str, str]:
    try:
        data = path.read_bytes()
        text = data.decode(json.detect_encoding(data))  # editors add byte-order marks
    except (FileNotFoundError, IsADirectoryError):
        return {}
    except (OSError, UnicodeDecodeError) as error:
        raise SetupError(f"cannot read {path} as UTF-8 ({type(error).__name__})") from None
    values = dotenv_values(stream=io.StringIO(text), interpolate=False)
    return {name: value for name, value in values.items() if value}


def load_settings(values: Mapping[str, str] | None = None) -> Settings:
    values = environment() if values is None else values
    settings = _validated(Settings, values)
    settings._of_added_flows = {name.upper(): values[name] for name in values if _is_added(name)}
    return settings


def _is_added(name: str) -> bool:
    return name.upper().startswith("FLOW_")


def _validated(model: type[Model], values: Mapping[str, str]) -> Model:
    fields: dict[str, Any] = {name.lower(): value for name, value in values.items()}
    for name in (it for it in model.model_fields if it.endswith("_minor")):
        try:
            check_whole_minor(fields.get(name))
        except UnusableError as error:
            raise SetupError(f"wrong setting: {name.upper()}: {error}") from None
    try:
        return model(**fields)
    except ValidationError as error:
        problems = (
            f"{str(problem['loc'][0]).upper()}: {in_plain_words(problem)}"
            for problem in error.errors()
        )
        raise SetupError("wrong setting: " + "; ".join(problems)) from None
    except OSError as error:  # pydantic lets it through, as for a file in a closed folder
        names = (
            name.upper() for name, value in values.items() if str(Path(value)) == error.filename
        )
        raise SetupError(f"wrong setting: {', '.join(names)}: {error.strerror}") from None
