"""What shapers, call tables and random throttling would do on a block of a log."""

from collections.abc import Iterator, Sequence

import numpy as np

from callout_agents.estimators import CallsOnBlock, as_filters
from callout_agents.serving import Calls, Pricing, ShaperModel
from callout_agents.shaping.limits import Caps
from callout_gym import BidLog
from callout_gym.core import Floats
from callout_gym.logs import CallIndex


def shaper_calls(
    model: ShaperModel, caps: Caps | None, pricings: Sequence[Pricing] = ()
) -> CallsOnBlock:
    """A shaper's calls after pacing, at its own prices or at each of `pricings` in turn.

    Those must have the shaper's costs, so that they can share its values.
    """

    def calls(block: BidLog) -> Iterator[Calls]:
        rows = model.bid_model.encoding.encode(block)
        values = model.log_values(rows)
        for pricing in pricings or [model.pricing]:
            wanted = Calls(pricing.probabilities(values, rows), model.holdout)
            if pricing.holdout_floors.min() < 1:
                in_holdout = pricing.in_holdout(wanted.probabilities, rows.bidders)
                wanted = wanted._replace(in_holdout=in_holdout)
            yield wanted if caps is None else caps.paced(block, wanted, model.format_version == 1)

    return as_filters(calls) if model.is_filter else calls


def table_calls(probabilities: Floats) -> CallsOnBlock:
    """The calls of a table of segments × bidders, both in the log's order."""
    return lambda block: [
        whole_calls(block, probabilities[block.segments[block.row_slots()], block.bidders])
    ]


def whole_calls(block: BidLog, probabilities: Floats) -> Calls:
    """A table is looked up for each ad unit, and a call has the highest of those chances."""
    return Calls(CallIndex.from_log(block).highest(probabilities))


def random_calls(shares: Sequence[float]) -> CallsOnBlock:
    """Keeping each of today's calls with the same chance, for each of `shares`."""
    return as_filters(lambda block: (Calls(np.full(len(block.bidders), share)) for share in shares))


def together(*policies: CallsOnBlock) -> CallsOnBlock:
    """The calls of each of these in turn."""
    return lambda block: (calls for some in policies for calls in some(block))
