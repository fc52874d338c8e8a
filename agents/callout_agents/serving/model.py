"""`ShaperModel`: all that a shaper stores. It takes arrays and gives arrays, and has no state."""

import hashlib
from dataclasses import dataclass

import numpy as np

from callout_agents.models import BoostedBidModel, Candidates
from callout_agents.schemas import LogColumns, Quotas, Recipe
from callout_agents.serving.pricing import Pricing
from callout_agents.serving.traffic import Traffic
from callout_agents.serving.valuation import Valuation
from callout_gym.core import Bools, Floats, plain
from callout_gym.logs import COLUMNS

FORMAT_VERSION = 2


@dataclass(frozen=True, eq=False, kw_only=True)
class ShaperModel:
    """A model of bids, a price per call, and the rules that they are served under."""

    bid_model: BoostedBidModel
    pricing: Pricing
    valuation: Valuation
    holdout: float
    columns: LogColumns
    quotas: Quotas | None
    key: str  # of the hash that draws the holdout and the coins
    learned: tuple[int, int] | None  # the Unix seconds that its training auctions lie within
    format_version: int = FORMAT_VERSION
    recipe: Recipe | None = None
    traffic: Traffic | None = None  # for exports; deciding does without
    # Only a filter has this: its chance of a call that today's throttle skips.
    exploration: float | None = None
    n_log_auctions: int | None = None  # in the log that it was fitted on
    is_auction_known: bool = True  # some shapers of format 1 were fitted on a guess

    @property
    def is_filter(self) -> bool:
        """Whether it chooses only among the calls of today's throttle."""
        return self.exploration is not None

    @property
    def auction(self) -> str:
        """The auction that it was fitted for."""
        return "first_price" if self.valuation.first_price else "second_price"

    @property
    def id(self) -> str:
        """Text that tells it from other shapers in a log."""
        rules = repr((self.key, self.holdout, self.exploration, self.auction))
        prices = np.concatenate(self.pricing[:3]).tobytes()
        return "s-" + hashlib.sha256(rules.encode() + prices).hexdigest()[:12]

    def log_values(self, rows: Candidates) -> Floats:
        """The logarithm of each call's value."""
        return self.valuation.log_values(rows, self.bid_model.forecast(rows), self.pricing.costs)

    def probabilities(self, rows: Candidates, today: Bools | None = None) -> Floats:
        """Each row's chance of a call, outside the holdout and before pacing.

        `today` marks the calls of today's throttle, which by default are all of them.
        """
        if self.exploration is None or today is None or today.all():
            return self.pricing.probabilities(self.log_values(rows), rows)
        today = rows.calls.highest((today | rows.must_call).astype(float)) > 0
        probabilities = np.minimum(self.pricing.floors[rows.bidders], self.exploration)
        probabilities[today] = self.probabilities(rows.keeping(today))
        return probabilities


def key_of(model: BoostedBidModel) -> str:
    """A key that nobody outside can guess, and that the same fit gives again."""
    effects = model.chance.effects.means.tobytes() + model.size.effects.means.tobytes()
    return hashlib.sha256(effects).hexdigest()[:32]


def spellings(columns: LogColumns, name: str) -> list[str]:
    """What a column may be called, best first. Match them to names as given or made `plain`."""
    role = COLUMNS.role_of(name)
    names = (name, columns.renamed.get(role), role, *COLUMNS.aliases.get(role, ()))
    return [spelling for one in names if one for spelling in (one, plain(one))]
