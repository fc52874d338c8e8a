"""What shapers, call tables and random throttling would do on a block of a log."""

from collections.abc import Iterator, Sequence

import numpy as np

from callout_agents.estimators.scoring import Policies, as_filters
from callout_agents.estimators.weighting import Calls
from callout_agents.policies.shaper.pricing import Pricing
from callout_agents.policies.shaper.storage import ShaperParts
from callout_agents.shaping.limits import Caps
from callout_gym import BidLog
from callout_gym.core.arrays import Floats


def shaper_calls(
    parts: ShaperParts, caps: Caps | None, pricings: Sequence[Pricing] = ()
) -> Policies:
    """A shaper's calls after pacing, at its own prices or at each of `pricings` in turn.

    Those must have the shaper's costs, so that they can share its values.
    """

    def calls(block: BidLog) -> Iterator[Calls]:
        rows = parts.model.encoding.encode(block)
        values = parts.log_values(rows)
        for pricing in pricings or [parts.pricing]:
            wanted = Calls(pricing.probabilities(values, rows.bidders), parts.holdout)
            yield wanted if caps is None else caps.paced(block, wanted)

    return as_filters(calls) if parts.is_filter else calls


def table_calls(probabilities: Floats) -> Policies:
    """The calls of a table of segments × bidders, both in the log's order."""
    return lambda block: [Calls(probabilities[block.segments[block.row_slots()], block.bidders])]


def random_calls(shares: Sequence[float]) -> Policies:
    """Keeping each of today's calls with the same chance, for each of `shares`."""
    return as_filters(lambda block: (Calls(np.full(len(block.bidders), share)) for share in shares))


def together(*policies: Policies) -> Policies:
    """The calls of each of these in turn."""
    return lambda block: (calls for some in policies for calls in some(block))
