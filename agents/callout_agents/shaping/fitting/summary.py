"""What `fit` found, as the JSON that it prints and that its report is made from."""

from collections.abc import Iterator, Sequence

from callout_agents.estimators import Scores, Split
from callout_agents.schemas import ALL, FIT_FORMAT, ComparisonRow, FitSummary
from callout_agents.serving import ShaperModel
from callout_agents.shaping.fitting.fitter import RANDOM, SHAPER, Brief, Fit
from callout_agents.shaping.fitting.importance import importances
from callout_agents.shaping.fitting.objectives import Objective
from callout_agents.shaping.sources import AuctionType
from callout_agents.shaping.terms import money_a_day
from callout_gym.core import listed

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
        "money": money_a_day(
            scores, estimates[0], brief.recipe.terms, split.test.log, brief.silences.clock
        ),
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
        "features": importances(model, fit.priced),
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
