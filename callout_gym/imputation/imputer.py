"""What a bidder would have answered on a slot where the log has no call to it."""

from typing import NamedTuple, NoReturn

import numpy as np

from callout_gym.core import Bools, CalloutError, Draws, Floats, keyword, one_of
from callout_gym.imputation.neighbours import Donors, collect_donors, impute_from_donors
from callout_gym.imputation.predicted import PredictedDonors
from callout_gym.logs import BidLog, automatic_method

METHODS = ("auto", "no_bid", "resample", "matched", "predicted")


class ImputedBlock(NamedTuple):
    """Some slots of a log, as tables of [slots, bidders]."""

    bids: Floats  # 0 for no bid
    filled: Bools | None  # marks the imputed bids, or is None if there is none
    bidder_features: dict[str, Floats]  # NaN where a bidder has no row and no donor


class Imputer:
    """A log's bids as dense blocks, with the missing ones filled in by `missing`.

    - `no_bid`: a bidder without a recorded call bids nothing.
    - `resample`: it repeats one of its own answers in that segment, no-bids included.
    - `matched`: likewise, from the 20 auctions that the other bidders valued most alike.
    - `predicted`: likewise, from calls with like features and call probabilities.
    - `auto`: `no_bid` unless the log records both no-bids and who was called. Then `predicted` if
      it has call probabilities. Without them it is refused, since the throttle may have known more.

    A recorded answer is never replaced. `resample` is random hot-deck imputation, and `matched` is
    predictive mean matching on the auction's level (see `levels`). They fill nothing before a
    bidder's first call, after its last, or in a segment where it was never called. `predicted` has
    a module of its own.

    Args:
        log: The log whose missing bids are imputed.
        missing: One of the methods above.
        assume_all_bid: Allow imputing from a log that records no no-bids.
    """

    def __init__(self, log: BidLog, missing: str = "auto", assume_all_bid: bool = False) -> None:
        self.log = log
        self.method = one_of("missing", missing, METHODS)
        if self.method == "auto":
            self.method = automatic_method(log, log.call_probabilities is not None) or _ask()
        self._donors: Donors | None = None
        self._predicted: PredictedDonors | None = None
        if self.method == "no_bid" or log.is_complete:
            return
        if not (log.records_no_bids or assume_all_bid):
            raise CalloutError(
                f"This log records no no-bids, so filling it by {self.method!r} would assume that "
                "every call brings a bid, which can overstate revenue many times over. Use "
                f"{keyword('missing', 'no_bid')}, or confirm with "
                f"{keyword('assume_all_bid', True)}."
            )
        if self.method != "predicted":
            self._donors = collect_donors(log, by_level=self.method == "matched")
        elif log.n_calls:
            self._predicted = PredictedDonors(log)

    def block(self, draws: Draws, start: int, stop: int) -> ImputedBlock:
        """Impute slots `start` to `stop`. A cell is the same in any block that holds it."""
        bids = self.log.to_arrays(start, stop)
        features = self._bidder_features(start, stop)
        missing = np.isnan(bids)
        np.fmax(bids, 0.0, out=bids)
        if self._donors is not None:
            key = draws.key("filling")
            places = np.empty(bids.shape, np.int64)
            impute_from_donors(key, start, self.log.segments, self._donors, bids, missing, places)
        elif self._predicted is not None:
            slots, bidders, imputed, donors = self._predicted.fill(draws, start, stop)
            missing[:] = False
            bids[slots, bidders] = imputed
            missing[slots, bidders] = True
            if not self._predicted.lists_candidates:  # or a missing feature would say "skipped"
                for name, table in features.items():
                    table[slots, bidders] = self.log.bidder_features[name][donors]
        else:
            return ImputedBlock(bids, None, features)
        return ImputedBlock(bids, missing if missing.any() else None, features)

    def _bidder_features(self, start: int, stop: int) -> dict[str, Floats]:
        if not self.log.bidder_features:
            return {}
        part = self.log.between(start, stop)
        tables = {}
        for name, values in part.bidder_features.items():
            tables[name] = np.full((stop - start, part.n_bidders), np.nan)
            tables[name][part.row_slots(), part.bidders] = values
        return tables


def _ask() -> NoReturn:
    raise CalloutError(
        "This log was throttled and has no call probabilities, so it cannot tell what a skipped "
        "bidder would have bid. Use `callout fit`, which needs no such guess. If the throttle was "
        f"random, say so with {keyword('missing', 'matched')}, or with "
        f"{keyword('missing', 'predicted')} if it knew only the features that are read."
    )
