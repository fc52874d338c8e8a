"""How a market's features are laid out in the observation."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from callout_gym.core.layout import BINARY, NUMBER, ONE_HOT

MAX_ONE_HOT_LEVELS = 32


class ObservedFeature(NamedTuple):
    """The form and the place of one feature in the observation.

    A feature of the request has `width` values from `start` on, and one of the bidder has `width`
    blocks of a value for each bidder.

        NUMBER   the number, or 0 if it is missing; then 1 if it is missing
        ONE_HOT  1 at the level's index
        BINARY   the binary digits of the level's index plus one, the lowest first

    A missing category is all zeros.
    """

    name: str
    form: int
    of_bidder: bool
    width: int
    start: int
    stop: int


def encodings(
    names: Sequence[str],
    bidder_names: Sequence[str],
    levels: Mapping[str, Sequence[str]],
    n_bidders: int,
    start: int,
) -> tuple[ObservedFeature, ...]:
    """Lay out the bidders' features from index `start` on, and then the request's."""
    found = []
    for of_bidder, group in ((True, bidder_names), (False, names)):
        for name in group:
            form = NUMBER
            width = 2
            if name in levels:
                count = len(levels[name])
                small = count <= MAX_ONE_HOT_LEVELS
                form, width = (ONE_HOT, count) if small else (BINARY, count.bit_length())
            stop = start + width * (n_bidders if of_bidder else 1)
            found.append(ObservedFeature(name, form, of_bidder, width, start, stop))
            start = stop
    return tuple(found)
