"""What a fixed policy does on a block of a log, which is all that the estimators need of it."""

from typing import NamedTuple

from callout_gym.core import Floats


class Calls(NamedTuple):
    """What a policy would do on a block."""

    probabilities: Floats  # [rows], outside its own holdout
    holdout: Floats | float = 0.0  # [auctions], the chance that it calls all its candidates
    is_filter: bool = False  # whether its candidates are today's calls, and not all the rows
    in_holdout: Floats | None = None  # [rows], if it spares a bidder with a cap there
