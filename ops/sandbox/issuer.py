"""An OIDC token endpoint for the client credentials grant, over TLS."""

import json
import ssl
import time
from base64 import b64decode
from pathlib import Path
from typing import NamedTuple
from urllib.parse import parse_qsl

import jwt
from jwt.algorithms import RSAAlgorithm

from ops.local.process import LOOPBACK
from ops.sandbox.certificates import issue
from ops.sandbox.server import Answer, Provider, Request

SECRET = "sandbox-client-secret"
AUDIENCE = "kafka"


class Issued(NamedTuple):
    client: str
    token: str
    expires_at: int


class Issuer(Provider):
    """Any client id is known, and is its tokens' subject. The scope names their audience."""

    name = "Issuer"
    routes = (("POST", "/token/", "token"),)

    def __init__(self, port: int, folder: Path) -> None:
        super().__init__(port)
        self.url = f"https://{LOOPBACK}:{port}/token/"
        self.issued: list[Issued] = []
        self.lifetimes: dict[str, int] = {}
        """In seconds, by client id. An hour by default."""
        authority = issue("issuer's authority")
        self._identity = issue("issuer", authority)
        self._ca_file, pem = folder / "issuer-ca.pem", folder / "issuer.pem"
        self._ca_file.write_bytes(authority.certificate_pem)
        pem.write_bytes(self._identity.key_pem + self._identity.certificate_pem)
        self._tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        self._tls.load_cert_chain(pem)
        key = RSAAlgorithm.to_jwk(self._identity.key.public_key(), as_dict=True)
        self.keys_file = folder / "issuer-keys.json"
        self.keys_file.write_text(json.dumps({"keys": [key | {"kid": "1"}]}))

    @property
    def settings(self) -> dict[str, str]:
        return {
            "KAFKA_SASL_MECHANISM": "OAUTHBEARER",
            "KAFKA_SASL_OAUTHBEARER_TOKEN_ENDPOINT_URL": self.url,
            "KAFKA_SASL_OAUTHBEARER_CLIENT_ID": "paystream",
            "KAFKA_SASL_OAUTHBEARER_CLIENT_SECRET": SECRET,
            "KAFKA_SASL_OAUTHBEARER_SCOPE": AUDIENCE,
            "KAFKA_SASL_OAUTHBEARER_CA_FILE": str(self._ca_file),
        }

    def token(self, request: Request) -> Answer:
        form = dict(parse_qsl(request.body))
        basic = request.headers.get("authorization", "").removeprefix("Basic ")
        client, _, secret = b64decode(basic).decode().partition(":")
        if secret != SECRET:  # a careless endpoint, to show that nobody repeats its words
            return Answer(401, {"error": "invalid_client", "error_description": f"not {secret}"})
        if form.get("grant_type") != "client_credentials":
            return Answer(400, {"error": "unsupported_grant_type"})
        if "scope" not in form:
            return Answer(400, {"error": "invalid_scope"})
        now, life = int(time.time()), self.lifetimes.get(client, 3600)
        claims = {"sub": client, "aud": form["scope"], "iat": now, "exp": now + life}
        token = jwt.encode(claims, self._identity.key, "RS256", {"kid": "1"})
        self.issued.append(Issued(client, token, now + life))
        return Answer(200, {"access_token": token, "token_type": "Bearer", "expires_in": life})
