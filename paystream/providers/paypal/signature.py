"""PayPal signs with a certificate that the request itself points to, so that address is checked
before anything is downloaded."""

import asyncio
import re
from base64 import b64decode
from collections.abc import Sequence
from datetime import UTC, datetime
from functools import cached_property
from pathlib import Path
from zlib import crc32

import certifi
from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import padding, rsa
from cryptography.x509 import verification

from paystream.errors import CallError, SetupError, SignatureError, UnavailableError
from paystream.http import HttpClient
from paystream.settings import Settings
from paystream.webhooks.source import Delivery, Headers

_CERTIFICATE_PATH = re.compile(r"/v1/notifications/certs/[A-Za-z0-9][A-Za-z0-9_-]{0,200}")
_MAX_DOWNLOADS = 4
_MAX_CACHED = 32


class SignatureChecker:
    def __init__(self, settings: Settings) -> None:
        is_sandbox = ".sandbox.paypal.com" in (settings.paypal_api_url or "")
        domain = "sandbox.paypal.com" if is_sandbox else "paypal.com"
        own = f"https://api.{domain},https://api-m.{domain}"
        self._origins = [it.strip() for it in (settings.paypal_cert_origins or own).split(",")]
        # Read now, so that a wrong file stops start-up. Certifi's many roots can wait.
        self._own_roots = _roots_in(settings.paypal_ca_file) if settings.paypal_ca_file else None
        self._certificates: dict[str, x509.Certificate] = {}
        self._downloads: dict[str, asyncio.Task[x509.Certificate]] = {}

    async def __call__(
        self, webhook_ids: Sequence[bytes], headers: Headers, delivery: Delivery
    ) -> None:
        names = (b"transmission-id", b"transmission-time", b"transmission-sig", b"cert-url")
        transmission, sent_at, signature, url = (headers.get(b"paypal-" + n, b"") for n in names)
        if not (transmission and sent_at and signature and url):
            raise SignatureError("a PAYPAL-* header is missing")
        if headers.get(b"paypal-auth-algo", b"").lower() != b"sha256withrsa":
            raise SignatureError("PAYPAL-AUTH-ALGO is not SHA256withRSA")
        certificate = await self._certificate(url.decode("latin-1"))
        key = certificate.public_key()
        if datetime.now(UTC) < certificate.not_valid_after_utc and isinstance(
            key, rsa.RSAPublicKey
        ):
            # There is no time window: resends span three days.
            for webhook_id in webhook_ids:
                signed = b"|".join(
                    (transmission, sent_at, webhook_id, b"%d" % crc32(delivery.body))
                )
                try:
                    return key.verify(
                        b64decode(signature), signed, padding.PKCS1v15(), hashes.SHA256()
                    )
                except (InvalidSignature, ValueError):
                    continue
        raise SignatureError("the signature does not match the body")

    async def _certificate(self, url: str) -> x509.Certificate:
        paths = (url.removeprefix(origin) for origin in self._origins if url.startswith(origin))
        if not any(_CERTIFICATE_PATH.fullmatch(path) for path in paths):
            raise SignatureError("PAYPAL-CERT-URL is not one of PayPal's certificate addresses")
        if url in self._certificates:
            return self._certificates[url]
        if url not in self._downloads:
            if len(self._downloads) >= _MAX_DOWNLOADS:
                raise UnavailableError("too many certificates are being downloaded")
            self._downloads[url] = asyncio.create_task(self._download(url))
        return await asyncio.shield(self._downloads[url])

    async def _download(self, url: str) -> x509.Certificate:
        http = HttpClient(timeout=5)
        try:
            reply = await http.send("GET", url)
            if reply.status != 200:
                raise UnavailableError(f"PayPal's certificate address answered {reply.status}")
            certificate = self._trusted(reply.body)
        except CallError as error:
            raise UnavailableError(f"cannot download PayPal's certificate: {error}") from None
        finally:
            del self._downloads[url]
            await http.close()
        if len(self._certificates) >= _MAX_CACHED:
            self._certificates.clear()
        self._certificates[url] = certificate
        return certificate

    def _trusted(self, pem: bytes) -> x509.Certificate:
        # It only signs, so no key usage is asked of the chain.
        policies = verification.ExtensionPolicy
        anything = verification.Criticality.AGNOSTIC
        authority = policies.permit_all().require_present(x509.BasicConstraints, anything, None)
        verifier = (
            verification.PolicyBuilder()
            .store(self._roots)
            .extension_policies(ca_policy=authority, ee_policy=policies.permit_all())
            .build_client_verifier()
        )
        try:
            leaf, *intermediates = x509.load_pem_x509_certificates(pem)
            verifier.verify(leaf, intermediates)
        except (ValueError, verification.VerificationError):
            raise SignatureError("the certificate has expired, or has no trusted root") from None
        names = leaf.subject.get_attributes_for_oid(x509.NameOID.COMMON_NAME)
        if not any(str(name.value).endswith(".paypal.com") for name in names):
            raise SignatureError("the certificate is not PayPal's")
        return leaf

    @cached_property
    def _roots(self) -> verification.Store:
        return self._own_roots or _roots_in(Path(certifi.where()))


def _roots_in(file: Path) -> verification.Store:
    try:
        return verification.Store(x509.load_pem_x509_certificates(file.read_bytes()))
    except OSError as error:
        raise SetupError(f"PAYPAL_CA_FILE: cannot read it ({error.strerror})") from None
    except (ValueError, x509.InvalidVersion):
        raise SetupError("PAYPAL_CA_FILE: expected one or more certificates in PEM") from None
