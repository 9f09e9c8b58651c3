"""Ids that follow from content, so that a repeat gets the same one."""

from hashlib import sha256

import msgspec

_CANONICAL = msgspec.json.Encoder(order="sorted")


def stable_id(*parts: object) -> str:
    """128 bits of a hash of the parts. The order of an object's keys does not count."""
    return sha256(_CANONICAL.encode(parts)).hexdigest()[:32]
