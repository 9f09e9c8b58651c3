"""A cart: paid at Moola, ordered in Fluid by the shop or our checkout, and shipped by ByDesign."""

from pathlib import Path
from random import Random

from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import rsa

from ops.simulate.flow import Flow
from ops.simulate.flows.carts.sabotages import SABOTAGES
from ops.simulate.flows.carts.script import CartScript
from ops.simulate.models import fluid, moola
from ops.simulate.models.bydesign import ByDesign


def _settings(dice: Random, folder: Path) -> dict[str, str]:
    key_file = folder / "moola.pem"
    if not key_file.exists():
        form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
        key = rsa.generate_private_key(65537, 2048)
        key_file.write_bytes(key.private_bytes(*form, serialization.NoEncryption()))
    return {
        "MOOLA_WEBHOOK_SECRET": moola.SECRET,
        "MOOLA_CHECKOUT_API_URL": f"https://{moola.Moola.host}",
        "MOOLA_USERS_API_URL": f"https://{moola.Moola.host}/users",
        **{f"MOOLA_{api}_API_CODE": api for api in ("CHECKOUT", "USERS")},
        **{f"MOOLA_{api}_KEY_FILE": str(key_file) for api in ("CHECKOUT", "USERS")},
        "MOOLA_USERS_PRODUCTS": "USD=product",
        "FLUID_WEBHOOK_SECRET": fluid.SECRET,
        "FLUID_CALLBACK_TOKEN": fluid.CALLBACK_TOKEN,
        "FLUID_API_TOKEN": fluid.API_TOKEN,
        "FLUID_API_URL": f"https://{fluid.Fluid.host}",
        "FLUID_CHECKOUT_URL": f"https://{fluid.Fluid.host}",
        "BY_DESIGN_API_URL": f"https://{ByDesign.host}",
        "BY_DESIGN_INTEGRATION_USERNAME": "paystream",
        "BY_DESIGN_INTEGRATION_PASSWORD": "bydesign-password",
        "BY_DESIGN_PAYMENT_LISTING": str(dice.random() < 0.7),
    }


FLOW = Flow(
    name="carts",
    weight=48,
    script=CartScript,
    models=[moola.Moola, fluid.Fluid, ByDesign],
    settings=_settings,
    sabotages=SABOTAGES,
)
