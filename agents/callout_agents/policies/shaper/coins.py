"""An auction's draws and each bidder's coin, from a keyed hash of the auction's id."""

import hashlib
from typing import NamedTuple

import numpy as np

from callout_gym.core.arrays import Floats, Keys
from callout_gym.toolkit import kernel, uniform


def hashed(text: str) -> int:
    """The first eight bytes of a text's SHA-256, which every language has, high byte first."""
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:8])


class Coins(NamedTuple):
    """An auction's independent numbers in [0, 1)."""

    bidders: Floats
    holdout: float
    traffic: float


def toss(key: str, auction_id: str, bidder_keys: Keys) -> Coins:
    """The same key and id give the same coins on every server."""
    coins = np.empty(len(bidder_keys) + 2)
    _toss(np.uint64(hashed(f"{key}:{auction_id}")), bidder_keys, coins)
    return Coins(coins[:-2], *coins[-2:].tolist())


@kernel
def _toss(seed: np.uint64, bidder_keys: Keys, coins: Floats) -> None:
    for row, key in enumerate(bidder_keys):
        coins[row] = uniform(seed ^ key, 1)
    coins[-2] = uniform(seed, 0)
    coins[-1] = uniform(seed, 2)
