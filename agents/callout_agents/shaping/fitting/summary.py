"""What `fit` found, as the JSON that it prints and that its report is made from."""

from collections.abc import Iterator, Sequence

import numpy as np

from callout_agents.estimators import Scores, Split
from callout_agents.models import CALLED_TODAY, MUST_CALL
from callout_agents.schemas import ALL, FIT_FORMAT, ComparisonRow, FeatureRow, FitSummary
from callout_agents.serving import ShaperModel
from callout_agents.shaping.fitting.fitter import RANDOM, SHAPER, Brief, Fit
from callout_agents.shaping.fitting.objectives import Objective
from callout_agents.shaping.sources import AuctionType
from callout_agents.shaping.terms import money_a_day
from callout_gym import BidLog, Draws
from callout_gym.core import listed

_SHUFFLED_ROWS = 30_000
_MISSED_OBJECTIVE = 0.05  # relative, in calls
_REACTION = (
    "Bids and today's throttle are held fixed. Bidders who shade, pace budgets or chase goals may "
    "bid otherwise once the calls change, which no log can show."
)


def summarise(
    fit: Fit,
    brief: Brief,
    auction: AuctionType,
    split: Split,
    previous: ComparisonRow | None,
    warnings: Sequence[str],
) -> FitSummary:
    """Sum up a fit."""
    objective = brief.objective
    model = fit.model
    scores = fit.scores
    today = fit.scores.today
    is_rollout = scores.evidence.is_rollout
    curve = [scores.row(name, today) for name in scores.policies if name not in RANDOM]
    curve.sort(key=lambda row: row["calls_saved"] or 0)
    return {
        "format_version": FIT_FORMAT,
        "estimates": (estimates := scores.rows(SHAPER)),
        "assumption": scores.assumption(SHAPER, today),
        "filter": model.is_filter,
        "needs_today": model.bid_model.encoding.reads_today,
        "shaper_id": model.id,
        "auction": auction.name,
        "auction_source": auction.source,
        "aim": {objective.name: objective.value},
        "objective": brief.recipe.objective,
        "money": money_a_day(scores, estimates[0], brief.recipe.terms, split.test.log),
        "previous": previous,
        "duplicates": fit.duplicates,
        "silences": brief.silences.rows(),
        "price_per_call": fit.price,
        "holdout": model.holdout,
        "floor": fit.floor,
        "earlier_auctions": split.train.n_slots,
        "later_auctions": split.test.n_slots,
        "test_days": split.test_days,
        "curve": [row | {"policy": SHAPER} for row in curve],
        "random": [scores.row(name, today) | {"policy": "random"} for name in (*RANDOM, today)],
        "features": _importances(model, fit.priced),
        "bidders": scores.bidder_rows(SHAPER, today),
        "limits": [_REACTION],
        "warnings": [
            *fit.warnings,
            *brief.silences.warnings(is_fit=True),
            *auction.warnings,
            *split.test.warnings,
            *scores.evidence.warnings,
            *warnings,
            *_surprises(model, scores, objective if previous is None or is_rollout else None),
        ],
    }


def _importances(model: ShaperModel, recent: BidLog) -> list[FeatureRow]:
    """Permutation importance: the part of the calls that move when one feature is shuffled."""
    count = max(1, min(recent.n_slots, recent.n_slots * _SHUFFLED_ROWS // max(len(recent.bids), 1)))
    auctions = recent.between(recent.n_slots - count, recent.n_slots)
    encoding = model.bid_model.encoding
    rows = encoding.encode(auctions)
    slots = auctions.row_slots()
    usual = model.probabilities(rows)
    generator = Draws(0).generator("importance")
    by_row = generator.permutation(len(slots))
    # A request's feature is shuffled by auction: all its rows take the first row of another one.
    by_auction = auctions.offsets[
        slots[by_row[np.minimum(auctions.offsets[slots], len(slots) - 1)]]
    ]
    found: list[FeatureRow] = []
    number = 0
    for place, feature in enumerate(encoding.features):
        is_bidders = feature.name in (*auctions.bidder_features, CALLED_TODAY, MUST_CALL)
        levels = rows.levels.copy()
        numbers = rows.numbers.copy()
        levels[:, place] = levels[by_row if is_bidders else by_auction, place]
        if feature.kind != "category":
            numbers[:, number] = numbers[by_row if is_bidders else by_auction, number]
            number += 1
        shuffled = model.probabilities(rows._replace(levels=levels, numbers=numbers))
        moved = abs(shuffled - usual).sum() / max((shuffled + usual).sum(), 1e-9)
        of = "bidder" if is_bidders else "request"
        found.append({"feature": feature.name, "of": of, "calls_moved": float(moved)})
    return sorted(found, key=lambda row: -row["calls_moved"])


def _surprises(model: ShaperModel, scores: Scores, objective: Objective | None) -> Iterator[str]:
    if objective and objective.name in ("cut", "share"):
        saved = scores.row(SHAPER, scores.today if objective.name == "cut" else ALL)["calls_saved"]
        asked = 1 - objective.value if objective.name == "cut" else objective.value
        if saved is not None and abs(1 - saved - asked) > _MISSED_OBJECTIVE * asked:
            yield (
                f"On the test auctions it makes {abs((1 - saved) / asked - 1):.0%} "
                f"{'more' if 1 - saved > asked else 'fewer'} calls than you asked for, because of "
                "limits on bidders, new bidders or a change in the traffic."
            )
    if unseen := sorted(set(scores.bidder_names) - set(model.bid_model.encoding.bidder_names)):
        yield f"It learned from no call to {listed(unseen)}, so it never drops one."
