"""Keyed random numbers: a draw depends on a seed, a purpose, a slot and a bidder, and no more.

So no action shifts a draw, and only the draws that are needed have to be made. The generator is
SplitMix64 (Steele, Lea and Flood, 2014), used once to find a slot's stream and once to index it.
Changing it would move every published figure.
"""

import hashlib
import math
from dataclasses import dataclass

import numpy as np

from callout_gym.core.arrays import Floats
from callout_gym.core.compiling import inlined, kernel

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_SINE_SERIES = tuple((-1) ** term / math.factorial(2 * term + 1) for term in range(10, -1, -1))


def derive_key(*parts: int | str) -> int:
    """A 64-bit key for a seed and a purpose, unrelated to that of any other parts."""
    text = "/".join(str(part) for part in parts)
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest(), "little")


@inlined
def bits(key: np.uint64, index: int) -> np.uint64:
    """Output number `index` of the stream that starts at `key`; itself usable as a key."""
    mixed = np.uint64(key) + np.uint64(index + 1) * _GOLDEN
    mixed = (mixed ^ (mixed >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return mixed ^ (mixed >> np.uint64(31))


@inlined
def uniform(key: np.uint64, index: int) -> float:
    """A number in [0, 1)."""
    return float(np.int64(bits(key, index) >> np.uint64(11))) * 2.0**-53


@inlined
def below(key: np.uint64, index: int, count: int) -> int:
    """A whole number from 0 to `count - 1`."""
    return int(uniform(key, index) * count)


@inlined
def normal(key: np.uint64, index: int) -> float:
    """A standard normal number, by Box and Muller's method."""
    stream = bits(key, index)
    radius = math.sqrt(-2.0 * math.log(1.0 - uniform(stream, 0)))
    return radius * _cosine_of_turn(uniform(stream, 1))


@inlined
def _cosine_of_turn(turn: float) -> float:
    """`cos(2π × turn)`, to rounding. The library's is slower, as it branches on the angle."""
    angle = 2.0 * math.pi * (abs(turn - 0.5) - 0.25)
    series = 0.0
    for coefficient in _SINE_SERIES:
        series = series * (angle * angle) + coefficient
    return angle * series


@kernel
def _fill(key: np.uint64, start: int, gaussian: bool, out: Floats) -> None:
    for row in range(out.shape[0]):
        stream = bits(key, start + row)
        for column in range(out.shape[1]):
            out[row, column] = normal(stream, column) if gaussian else uniform(stream, column)


@dataclass(frozen=True)
class Draws:
    """The random numbers that a market may use. Draws for different purposes are independent.

    Row `i` of a result belongs to slot `start + i`, whatever else was drawn before.

    Args:
        seed: The seed of all the numbers.
        start: The number of the first slot.
    """

    seed: int
    start: int = 0

    def key(self, purpose: str) -> np.uint64:
        """Make a key for a compiled function that makes its own draws.

        Args:
            purpose: A name for what the numbers are for, such as "bid".

        Returns:
            A 64-bit key, which does not depend on `start`.
        """
        return np.uint64(derive_key(self.seed, purpose))

    def uniform(self, purpose: str, *shape: int) -> Floats:
        """Draw uniform numbers.

        Args:
            purpose: A name for what the numbers are for, such as "bid".
            *shape: The shape of the result. The first axis counts slots from `start`.

        Returns:
            Numbers in [0, 1), as float64.
        """
        return self._array(purpose, shape, gaussian=False)

    def normal(self, purpose: str, *shape: int) -> Floats:
        """Draw standard normal numbers.

        Args:
            purpose: A name for what the numbers are for, such as "bid".
            *shape: The shape of the result. The first axis counts slots from `start`.

        Returns:
            The numbers, as float64.
        """
        return self._array(purpose, shape, gaussian=True)

    def generator(self, purpose: str) -> np.random.Generator:
        """Make a NumPy generator, for any other distribution.

        Args:
            purpose: A name for what the numbers are for, such as "bid".

        Returns:
            A generator that depends on the seed, the purpose and `start`.
        """
        return np.random.default_rng(derive_key(self.seed, purpose, self.start))

    def _array(self, purpose: str, shape: tuple[int, ...], gaussian: bool) -> Floats:
        out = np.empty((math.prod(shape[:1]), math.prod(shape[1:])))
        _fill(self.key(purpose), self.start, gaussian, out)
        return out.reshape(shape)
