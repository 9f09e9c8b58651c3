"""Whether the receivers can be reached. We connect and hang up: no request, so no money moves."""

import asyncio
import socket
import ssl
from urllib.parse import SplitResult, urlsplit

import httpx

from ops.doctor.finding import Finding, fault, ok, skipped
from paystream.providers.mercadopago import owners
from paystream.settings import Settings

# Only buyers' browsers go to Fluid's checkout pages, and no payment waits for a trace.
_NOT_RECEIVERS = ("PAYSTREAM_", "DATABASE_", "SCHEMA_REGISTRY_", "FLUID_CHECKOUT_URL", "OTEL_")
_PORTS = {"http": 80, "https": 443, "smtp": 25, "smtps": 465}
_SUBMISSION_PORT = 587


def receiver_settings(settings: Settings) -> list[str]:
    """The addresses of the receivers that are on. A default address alone turns nothing on."""
    found = []
    for field_name, field in type(settings).model_fields.items():
        name = field_name.upper()
        if name.endswith("_URL") and not name.startswith(_NOT_RECEIVERS):
            provider = name.removesuffix("URL").removesuffix("API_")
            if _is_on(settings, provider) if field.default else getattr(settings, field_name):
                found.append(name)
    return found


def _is_on(settings: Settings, prefix: str) -> bool:
    return owners.is_on(settings) if prefix == "MERCADOPAGO_" else settings.has_any(prefix)


async def check_receivers(settings: Settings, timeout: float) -> list[Finding]:
    names = receiver_settings(settings)
    if not names:
        return [skipped("receivers", "none is on")]
    return await asyncio.gather(*(_reach(name, settings.text(name), timeout) for name in names))


async def _reach(name: str, url: str, timeout: float) -> Finding:
    remedy = f"Check the address in {name}, that the receiver is up, and any firewall between."
    try:
        address = urlsplit(url)
        if address.scheme not in _PORTS or not address.hostname:
            return skipped("receivers", f"{name} is neither HTTP nor SMTP")
        tls = _tls_for(address.scheme)
        async with asyncio.timeout(timeout):
            _, writer = await asyncio.open_connection(address.hostname, _port(address), ssl=tls)
        writer.transport.abort()
    except TimeoutError:
        problem = f"no connection within {timeout:g} s"
    except socket.gaierror:
        problem = "its host name is unknown"
    except ssl.SSLCertVerificationError:
        problem = "its certificate is expired, untrusted or for another host"
        remedy = f"Check the host in {name}. For a private authority, set SSL_CERT_FILE."
    except ssl.SSLError:
        problem, remedy = "TLS failed", f"Check the scheme and the port in {name}."
    except (OSError, ValueError) as error:  # their messages quote the address
        problem = f"could not connect ({type(error).__name__})"
    else:
        return ok("receivers", f"{name} accepts a connection")
    return fault("receivers", f"{name}: {problem}", remedy)


def _tls_for(scheme: str) -> ssl.SSLContext | None:
    """With the roots that the sinks would trust."""
    if scheme == "https":
        return httpx.create_ssl_context()
    return ssl.create_default_context() if scheme == "smtps" else None


def _port(address: SplitResult) -> int:
    signs_in = address.scheme == "smtp" and address.password
    return address.port or (_SUBMISSION_PORT if signs_in else _PORTS[address.scheme])
