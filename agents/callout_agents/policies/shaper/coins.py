"""The holdout's draw and each bidder's coin, from a keyed hash of the auction's id."""

import hashlib

import numpy as np

from callout_gym.core.arrays import Floats, Keys
from callout_gym.toolkit import kernel, uniform


def hashed(text: str) -> int:
    """The first eight bytes of a text's SHA-256, which every language has, high byte first."""
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:8])


def toss(key: str, auction_id: str, bidder_keys: Keys) -> Floats:
    """An auction's numbers in [0, 1): one for each bidder, and then one for the holdout."""
    coins = np.empty(len(bidder_keys) + 1)
    _toss(np.uint64(hashed(f"{key}:{auction_id}")), bidder_keys, coins)
    return coins


@kernel
def _toss(seed: np.uint64, bidder_keys: Keys, coins: Floats) -> None:
    for row, key in enumerate(bidder_keys):
        coins[row] = uniform(seed ^ key, 1)
    coins[-1] = uniform(seed, 0)
