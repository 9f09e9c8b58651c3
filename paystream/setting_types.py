"""The kinds of value that a setting can hold. No complaint here quotes a secret."""

import re
from base64 import b64decode
from collections.abc import Mapping
from contextlib import suppress
from typing import Annotated, Any, Literal
from urllib.parse import urlsplit
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, BeforeValidator, Field, SecretStr

from paystream.errors import UnusableError
from paystream.money import exponent_of


def shaped(pattern: str, expected: str) -> AfterValidator:
    """Like pydantic's `pattern`, which would answer with the regular expression itself."""

    def check(text: str) -> str:
        if not re.fullmatch(pattern, text):
            raise ValueError(f"expected {expected}")
        return text

    return AfterValidator(check)


def in_plain_words(problem: Mapping[str, Any]) -> str:
    """One of pydantic's complaints, for a setting or a request."""
    if problem["type"] == "string_pattern_mismatch":
        return "it has a character or a form that is not allowed here"
    return str(problem["msg"]).removeprefix("Value error, ")


def _http_url(url: str) -> str:
    try:
        parts = urlsplit(url)
        usable = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        usable = False
    if not usable:
        raise ValueError("expected an http:// or https:// address")
    return url


def _brokers(servers: str) -> str:
    brokers = [broker.strip().rpartition("://")[2] for broker in servers.split(",")]
    for host, _, port in (broker.rpartition(":") for broker in brokers):
        if not host or not port.isdecimal() or not 0 < int(port) < 65536:
            raise ValueError("expected host:port, or several with commas between")
    return ",".join(brokers)


def _currency(code: str) -> str:
    try:
        exponent_of(code)
    except UnusableError as error:
        raise ValueError(str(error)) from None
    return code


def _time_zone(name: str) -> str:
    try:
        return ZoneInfo(name).key
    except (KeyError, ValueError, OSError):
        raise ValueError("expected a time zone such as Asia/Jerusalem") from None


def _long_keys(keys: SecretStr) -> SecretStr:
    if any(len(key.strip()) < 16 for key in keys.get_secret_value().split(",")):
        raise ValueError("each key needs 16 characters or more; try `openssl rand -hex 32`")
    return keys


def _console_users(users: SecretStr) -> SecretStr:
    pairs = [pair.partition(":") for pair in users.get_secret_value().split(",")]
    if any(not name.strip() or len(secret.strip()) < 16 for name, _, secret in pairs):
        raise ValueError("expected name:secret with commas between, each secret of 16 or more")
    return users


def _smtp_url(url: SecretStr) -> SecretStr:
    if not re.fullmatch(r"smtps?://(\S+@)?[\w.-]+(:[0-9]{1,5})?/?", url.get_secret_value()):
        raise ValueError("expected smtp://user:password@host:port, or smtps://")
    return url


def _standard_secret(secret: SecretStr) -> SecretStr:
    with suppress(ValueError):
        if b64decode(secret.get_secret_value().removeprefix("whsec_"), validate=True):
            return secret
    raise ValueError("expected whsec_ and then base64; try `openssl rand -base64 32`")


def _sasl_extensions(text: str) -> str:
    pairs = [tuple(map(str.strip, pair.split("=", 1))) for pair in text.split(",")]
    written = ["=".join(pair) for pair in pairs]
    if not all(re.fullmatch(r"(?!auth=)[A-Za-z]+=[ -~]+", pair) for pair in written):  # RFC 7628
        raise ValueError("expected name=value with commas between, each name of letters alone")
    return ",".join(written)


Upper = BeforeValidator(lambda text: str(text).upper())
UrlPath = Annotated[str, shaped("/.*", "a path that begins with /")]
Seconds = Annotated[float, Field(gt=0, le=10**9, allow_inf_nan=False)]
Count = Annotated[int, Field(gt=0)]
ExactUrl = Annotated[str, AfterValidator(_http_url)]
Url = Annotated[ExactUrl, AfterValidator(lambda url: url.rstrip("/"))]
"""One that paths are added to."""
SmtpUrl = Annotated[SecretStr, AfterValidator(_smtp_url)]
Currency = Annotated[str, Upper, AfterValidator(_currency)]
TimeZone = Annotated[str, AfterValidator(_time_zone)]
StandardSecret = Annotated[SecretStr, AfterValidator(_standard_secret)]
LongKeys = Annotated[SecretStr, AfterValidator(_long_keys)]
ConsoleUsers = Annotated[SecretStr, AfterValidator(_console_users)]
Brokers = Annotated[str, AfterValidator(_brokers)]
Protocol = Literal["PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL"]
Mechanism = Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER"]
SaslExtensions = Annotated[str, AfterValidator(_sasl_extensions)]
