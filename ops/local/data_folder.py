"""What `paystream dev` leaves in its data folder for the other commands."""

import secrets
import shlex
from collections.abc import Mapping
from pathlib import Path

from paystream.settings import environment, read_env_file

DEFAULT = Path(".paystream")

_MADE_UP = (
    "MOOLA_WEBHOOK_SECRET",
    "FLUID_WEBHOOK_SECRET",
    "PAYSTREAM_API_TOKEN",
    "PAYSTREAM_ENCRYPTION_KEYS",
)


def settings_with(folder: Path) -> dict[str, str]:
    return environment(folder / "env", folder / "secrets")


def made_up_secrets(folder: Path, given: Mapping[str, str]) -> dict[str, str]:
    """The secrets that `given` lacks. They are made once and kept."""
    kept = read_env_file(folder / "secrets")
    kept |= {name: secrets.token_hex(24) for name in _MADE_UP if name not in {*given, *kept}}
    write_env_file(folder / "secrets", kept)
    return {name: value for name, value in kept.items() if name not in given}


def write_env_file(path: Path, values: Mapping[str, str]) -> None:
    """It appears whole, because scripts wait for it."""
    unfinished = path.with_suffix(".new")
    unfinished.touch(0o600)
    unfinished.write_text("".join(f"{k}={shlex.quote(v)}\n" for k, v in values.items()))
    unfinished.replace(path)
