"""Permutation importance: the part of a shaper's calls that move when one feature is shuffled."""

import numpy as np

from callout_agents.models import CALLED_TODAY, MUST_CALL, Candidates
from callout_agents.schemas import FeatureRow
from callout_agents.serving import ShaperModel
from callout_gym import BidLog, Draws
from callout_gym.core import Floats, Ints

_SHUFFLED_ROWS = 30_000


def importances(model: ShaperModel, recent: BidLog) -> list[FeatureRow]:
    """Of each feature, on the last of these auctions. The most important comes first."""
    count = max(1, min(recent.n_slots, recent.n_slots * _SHUFFLED_ROWS // max(len(recent.bids), 1)))
    auctions = recent.between(recent.n_slots - count, recent.n_slots)
    encoding = model.bid_model.encoding
    rows = encoding.encode(auctions)
    slots = auctions.row_slots()
    usual = model.probabilities(rows)
    by_row = shuffled_rows(rows)
    # A request's feature is shuffled by auction: all its rows take the first row of another one.
    by_auction = auctions.offsets[
        slots[by_row[np.minimum(auctions.offsets[slots], len(slots) - 1)]]
    ]
    found: list[FeatureRow] = []
    for place, feature in enumerate(encoding.features):
        is_bidders = feature.name in (*auctions.bidder_features, CALLED_TODAY, MUST_CALL)
        moved = calls_moved(model, rows, usual, place, by_row if is_bidders else by_auction)
        of = "bidder" if is_bidders else "request"
        found.append({"feature": feature.name, "of": of, "calls_moved": moved})
    return sorted(found, key=lambda row: -row["calls_moved"])


def shuffled_rows(rows: Candidates) -> Ints:
    """Their numbers, in a random order that is always the same."""
    return Draws(0).generator("importance").permutation(len(rows.bidders))


def calls_moved(
    model: ShaperModel, rows: Candidates, usual: Floats, place: int, donors: Ints
) -> float:
    """How far the `usual` probabilities move if each row takes feature `place` from its donor."""
    features = model.bid_model.encoding.features
    levels = rows.levels.copy()
    numbers = rows.numbers.copy()
    levels[:, place] = levels[donors, place]
    if features[place].kind != "category":
        column = sum(feature.kind != "category" for feature in features[:place])
        numbers[:, column] = numbers[donors, column]
    shuffled = model.probabilities(rows._replace(levels=levels, numbers=numbers))
    return float(abs(shuffled - usual).sum() / max((shuffled + usual).sum(), 1e-9))
