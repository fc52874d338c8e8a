"""Keys for a request's draws and each bidder's coin."""

import hashlib


def hashed(text: str) -> int:
    """The first eight bytes of a text's SHA-256, which every language has, as a signed number."""
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:8], signed=True)
