"""Scoring a policy's call table on the later part of its log, with the estimators of `fit`."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from callout_agents.estimators.scoring import ALL, LOGGED, Scorer, Scores
from callout_agents.estimators.weighting import Calls
from callout_agents.evaluation.episodes import play
from callout_agents.evaluation.experiment import Experiment, Lane
from callout_agents.policies.specs import PolicySpec
from callout_agents.report.schema import Row
from callout_agents.stats.intervals import Estimate
from callout_agents.stats.skewed import skewed_ratio
from callout_gym import BidLog, ReplayMarket
from callout_gym.core.arrays import Bools, Floats, Info
from callout_gym.toolkit import Exchange, Observer, Progress


class Replayed(NamedTuple):
    """The calls that the engine let a policy make. They depend on no bid."""

    called: Bools  # [seeds, slots, bidders]
    denied: float  # calls that a limit refused, in the mean over the seeds


def scorer_for(market: ReplayMarket, auction: str) -> Scorer:
    """The best estimator for the auctions of a market, under its reserve."""
    log = replace(market.log, says_who_was_called=market.logged_calls(0, 1) is not None)
    if market.reserve is not None:
        log = replace(log, reserves=np.full(log.n_slots, market.reserve))
    return Scorer.of(log, 0, log.n_slots, auction == "first_price", reads_bidder_features=False)


def replay(experiment: Experiment, spec: PolicySpec, share: float, advance: Progress) -> Replayed:
    """Play a policy that does not learn behind the limits of `share`, and record its calls."""
    settings = experiment.settings_for([Lane(share, seed) for seed in experiment.seeds])
    called = np.zeros((settings.num_envs, settings.horizon, settings.n_bidders), bool)

    def record(played: int, info: Info) -> None:
        called[:, played - 1] = info["called"]

    exchange = Exchange(experiment.market, settings, keep_history=False)
    observers = [Observer(range(1, settings.horizon + 1), record)]
    play(spec, exchange, experiment.seeds, observers, advance)
    return Replayed(called, float(exchange.state.lanes["denied"].mean()))


def score_calls(scorer: Scorer, policies: dict[str, Floats | Replayed]) -> Scores:
    """Score tables of segments × bidders, and replayed calls in the mean over their seeds."""

    first = 0

    def calls(block: BidLog) -> Iterator[Calls]:
        nonlocal first
        start, first = first, first + block.n_slots
        return _calls(block, start, list(policies.values()))

    by_seed = scorer.score([], calls)
    sizes = [len(each.called) if isinstance(each, Replayed) else 1 for each in policies.values()]
    ends = np.cumsum([1, 1, *sizes])[:-1]  # after `logged` and `all`
    means: dict[str, Any] = {
        name: np.array([runs.mean(axis=0) for runs in np.split(sums, ends)])
        for name, sums in vars(by_seed.totals).items()
        if isinstance(sums, np.ndarray)
    }
    return replace(by_seed, names=(LOGGED, ALL, *policies), totals=replace(by_seed.totals, **means))


def score_row(scores: Scores, name: str, denied: float) -> Row:
    """One policy against today's calls, with the keys that `export` has always given."""
    totals, place, row = scores.totals, scores.names.index(name), scores.row(name, LOGGED)
    made = skewed_ratio(totals.calls[place], totals.calls[scores.names.index(LOGGED)])
    kept = Estimate(row["revenue_kept"], row["revenue_kept_low"], row["revenue_kept_high"])
    revenue, known = float(totals.revenue[place].sum()), float(totals.known_revenue[place].sum())
    return {
        "policy": name,
        "calls": float(totals.calls[place].sum()),
        "denied": denied,
        "revenue": revenue,
        **made.complement().columns("calls_saved"),
        **kept.columns("revenue_kept"),
        "filled_share": 1 - known / revenue if revenue else None,
    }


def _calls(block: BidLog, first: int, policies: Sequence[Floats | Replayed]) -> Iterator[Calls]:
    slots = block.row_slots()
    for policy in policies:
        if isinstance(policy, Replayed):
            for called in policy.called:
                yield Calls(called[first + slots, block.bidders].astype(float))
        else:
            yield Calls(policy[block.segments[slots], block.bidders])
