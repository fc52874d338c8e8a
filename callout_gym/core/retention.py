"""The constants of the rule by which bidders leave."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from callout_gym.core.errors import real_number
from callout_gym.core.keywords import keywords_only, set_fields


@keywords_only
@dataclass(frozen=True, kw_only=True)
class Retention:
    """Lets bidders leave when they get less utility than their outside option.

    A bidder takes part in a slot with probability `q`, at first 1. Let `U` be its utility over
    the `N` slots in which it took part, and `o` and `m` its mean and mean squared utility per
    slot under the status quo. At the end of each window, `q` drops by `fall` if

        tolerance * o * N - U > noise * sqrt(N * m)

    and otherwise grows by `rise`.

    Args:
        outside_option: Replaces `o`: one number, or one for each bidder.
        tolerance: The part of its outside option that a bidder settles for.
        noise: How many standard errors of shortfall a bidder puts down to bad luck.
        fall: The drop in `q` after a window that ends with a shortfall.
        rise: The growth in `q` after any other window.
        floor: The lowest value of `q`.
    """

    outside_option: float | Sequence[float] | None = None
    tolerance: float = 0.9
    noise: float = 1.5
    fall: float = 0.2
    rise: float = 0.1
    floor: float = 0.1

    def __post_init__(self) -> None:
        set_fields(
            self,
            tolerance=real_number("tolerance", self.tolerance),
            noise=real_number("noise", self.noise),
            fall=real_number("fall", self.fall, 0, 1),
            rise=real_number("rise", self.rise, 0, 1),
            floor=real_number("floor", self.floor, 0, 1),
        )
        if self.outside_option is not None:
            given = np.asarray(self.outside_option, dtype=object)
            options = tuple(real_number("outside_option", one) for one in np.atleast_1d(given))
            set_fields(self, outside_option=options if given.ndim else options[0])
