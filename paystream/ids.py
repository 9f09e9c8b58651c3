"""Ids. Most follow from content, so that a repeat gets the same one."""

import secrets
from hashlib import sha256

import msgspec

_CANONICAL = msgspec.json.Encoder(order="sorted")


def new_id(prefix: str) -> str:
    """For something that has no content to follow from."""
    return f"{prefix}_{secrets.token_hex(10)}"


def stable_id(*parts: object) -> str:
    """128 bits of a hash of the parts. The order of an object's keys does not count."""
    return sha256(_CANONICAL.encode(parts)).hexdigest()[:32]
