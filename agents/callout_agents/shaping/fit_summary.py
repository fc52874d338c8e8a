"""What `fit` found, as the JSON that it prints and that its report is made from."""

from collections.abc import Iterator, Sequence

import numpy as np

from callout_agents.estimators.scoring import ALL, LOGGED, Scores
from callout_agents.policies.shaper.storage import FORMAT_VERSION, ShaperParts
from callout_agents.report.shaping import FeatureRow, FitSummary
from callout_agents.shaping.aims import Aim
from callout_agents.shaping.sources import NO_TIMES, Auction
from callout_gym import BidLog, Draws
from callout_gym.toolkit import listed

SHAPER = "shaper"
RANDOM_SHARES = (0.05, 0.15, 0.3, 0.5, 0.75)
RANDOM = tuple(f"random {share:.0%}" for share in RANDOM_SHARES)

_SHUFFLED_ROWS = 60_000
_MISSED_AIM = 0.05  # relative, in calls
_REACTION = (
    "Bids are held fixed. Bidders who shade, pace budgets or chase goals may bid otherwise once "
    "the calls change, which no log can show."
)


def summarise(
    parts: ShaperParts,
    scores: Scores,
    aim: Aim,
    auction: Auction,
    price: float,
    floor: float,
    recent: BidLog,
    warnings: Sequence[str],
) -> FitSummary:
    """Sum up a fit. `scores` has `SHAPER`, the other prices that were tried, and `RANDOM`."""
    scorer, estimates = scores.scorer, scores.rows(SHAPER)
    log, assumption = scorer.log, scores.assumption(SHAPER)
    prices = [name for name in scores.names if name not in (LOGGED, ALL, *RANDOM)]
    curve = sorted(
        (scores.row(name, LOGGED) for name in prices), key=lambda row: row["calls_saved"] or 0
    )
    warnings = [*auction.warnings, *log.warnings, *scorer.evidence.warnings, *warnings]
    return {
        "format_version": FORMAT_VERSION,
        "estimates": estimates,
        "assumption": assumption,
        "auction": auction.name,
        "auction_source": auction.source,
        "aim": {aim.name: aim.value},
        "price_per_call": price,
        "holdout": parts.holdout,
        "floor": floor,
        "earlier_auctions": scorer.start,
        "later_auctions": scorer.stop - scorer.start,
        "curve": [row | {"policy": SHAPER} for row in curve],
        "random": [scores.row(name, LOGGED) | {"policy": "random"} for name in (*RANDOM, ALL)],
        "features": _importances(parts, recent),
        "bidders": scores.bidder_rows(SHAPER, LOGGED),
        "limits": [_REACTION],
        "warnings": [*scores.warnings, *warnings, *_surprises(parts, scores, aim, recent)],
    }


def _importances(parts: ShaperParts, recent: BidLog) -> list[FeatureRow]:
    """Permutation importance: the part of the calls that move when one feature is shuffled."""
    count = max(1, min(recent.n_slots, recent.n_slots * _SHUFFLED_ROWS // max(len(recent.bids), 1)))
    auctions, encoding = (
        recent.between(recent.n_slots - count, recent.n_slots),
        parts.model.encoding,
    )
    rows, slots = encoding.encode(auctions), auctions.row_slots()
    usual, generator = parts.probabilities(rows), Draws(0).generator("importance")
    by_row = generator.permutation(len(slots))
    # A request's feature is shuffled by auction: all its rows take the first row of another one.
    by_auction = auctions.offsets[
        slots[by_row[np.minimum(auctions.offsets[slots], len(slots) - 1)]]
    ]
    found: list[FeatureRow] = []
    number = 0
    for place, feature in enumerate(encoding.features):
        is_bidders = feature.name in auctions.bidder_features
        levels, numbers = rows.levels.copy(), rows.numbers.copy()
        levels[:, place] = levels[by_row if is_bidders else by_auction, place]
        if feature.kind != "category":
            numbers[:, number] = numbers[by_row if is_bidders else by_auction, number]
            number += 1
        shuffled = parts.probabilities(rows._replace(levels=levels, numbers=numbers))
        moved = abs(shuffled - usual).sum() / max((shuffled + usual).sum(), 1e-9)
        of = "bidder" if is_bidders else "request"
        found.append({"feature": feature.name, "of": of, "calls_moved": float(moved)})
    return sorted(found, key=lambda row: -row["calls_moved"])


def _surprises(parts: ShaperParts, scores: Scores, aim: Aim, recent: BidLog) -> Iterator[str]:
    log = scores.scorer.log
    if aim.name in ("cut", "share"):
        made = 1 - (scores.row(SHAPER, LOGGED if aim.name == "cut" else ALL)["calls_saved"] or 0)
        asked = 1 - aim.value if aim.name == "cut" else aim.value
        if abs(made - asked) > _MISSED_AIM * asked:
            yield (
                f"On the later auctions it makes {abs(made / asked - 1):.0%} "
                f"{'more' if made > asked else 'fewer'} calls than you asked for, because of "
                "quotas, new bidders or a change in the traffic."
            )
    if unseen := sorted(set(log.bidder_names) - set(parts.model.encoding.bidder_names)):
        yield f"The earlier auctions have no call to {listed(unseen)}, so they are always called."
    if recent.timestamps is None:
        yield NO_TIMES
