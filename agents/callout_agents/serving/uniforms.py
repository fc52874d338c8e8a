"""An auction's draws and each bidder's coin, from a keyed hash of the auction's id."""

import hashlib
from typing import NamedTuple

import numpy as np

from callout_gym.core import Floats, Keys, hot_kernel, uniform


def hashed(text: str) -> int:
    """The first eight bytes of a text's SHA-256, which every language has, high byte first."""
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:8])


class Uniforms(NamedTuple):
    """An auction's independent numbers in [0, 1)."""

    bidders: Floats
    holdout: float
    traffic: float


def draw_uniforms(key: str, auction_id: str, bidder_keys: Keys) -> Uniforms:
    """The same key and id give the same coins on every server."""
    uniforms = np.empty(len(bidder_keys) + 2)
    _draw(np.uint64(hashed(f"{key}:{auction_id}")), bidder_keys, uniforms)
    return Uniforms(uniforms[:-2], *uniforms[-2:].tolist())


@hot_kernel
def _draw(seed: np.uint64, bidder_keys: Keys, uniforms: Floats) -> None:
    for row, key in enumerate(bidder_keys):
        uniforms[row] = uniform(seed ^ key, 1)
    uniforms[-2] = uniform(seed, 0)
    uniforms[-1] = uniform(seed, 2)
