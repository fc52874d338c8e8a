"""How far results from a log lie from the truth, on markets where the truth is known.

    python benchmarks/hide_and_recover.py [--log REAL_LOG] [--seeds 5] [--trials 100]
        [--throttles 3]

The first table logs a market under 30% random throttling, evaluates three policies from that log
alone, and compares their revenue with what they earn on all the bids. The second counts how often
the 95% interval from one complete log holds the market's true difference from `rqt`. The last
table fills the logs of a throttle that calls the likely bidders.
"""

import argparse
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from callout_agents import evaluate, record_log
from callout_agents.estimators.imputation_check import check_imputation
from callout_agents.evaluation.throttling import throttled
from callout_agents.policies.base import Policy
from callout_agents.shaping.simulation import match_throttle
from callout_gym import (
    BidLog,
    ContextualMarket,
    Market,
    ReplayMarket,
    SegmentedMarket,
    Settings,
    read_log,
)
from callout_gym.engine.auction import revenues as prices
from callout_gym.logs.schema import Status
from callout_gym.markets.base import Episode

AUCTIONS = 20_000
LOGGED_SHARE = 0.3
METHODS = ("no_bid", "resample", "matched")
TOP = 10
CONTEXT_AUCTIONS, CONTEXT_SEEDS = 50_000, 100  # seeds below 10 were used to choose the method
REPLAY_SEEDS = 1000

TRIAL_AUCTIONS = 5000
TRIAL_WINDOW = TRIAL_AUCTIONS // 20  # the default for a log of this length
TRIAL_MARKETS = ({"common_sd": 0}, {"common_sd": 0.5}, {"n_bidders": 20, "n_segments": 4})
TRIAL_SEEDS = (1, 10)  # how many seeds an evaluation of one log has
COVERED = ("sha", "planner", "bid_rate", "top_bidders")
TRUTH_SEEDS = range(10_000, 10_400)  # none is a trial's


def top_per_segment(log: BidLog) -> Callable[[Settings, int], Policy]:
    """The policy that always calls each segment's bidders with the highest mean answer in `log`."""
    answers = log.to_arrays()
    calls = np.zeros((log.n_segments, log.n_bidders), np.int8)
    for segment, row in enumerate(calls):
        own = answers[log.segments == segment]
        means = np.nansum(own, axis=0) / np.maximum((~np.isnan(own)).sum(axis=0), 1)
        row[np.argsort(-means, kind="stable")[:TOP]] = 1
    return lambda settings, seed: lambda obs, info: calls[info["segment"]]


def revenues(market: Market, top: Callable[[Settings, int], Policy], seed: int) -> np.ndarray:
    """The revenue of `all`, of `rqt` at 10%, and of `top`."""
    # With the seed that made the log, `rqt` would call only bidders whose answers are recorded.
    shared = {"market": market, "seeds": [REPLAY_SEEDS + seed], "limit": "total"}
    free = evaluate({"all": "all", "top": top}, shares=[1], **shared).runs.revenue
    random = evaluate(["rqt"], shares=[0.1], **shared).runs.revenue
    return np.array([free[0], random[0], free[1]])


def recovery_rows(name: str, market: Market, seeds: range) -> Iterable[str]:
    errors: dict[str, list[list[float]]] = {method: [] for method in METHODS}
    horizon = market.n_slots or AUCTIONS
    for seed in seeds:
        log = record_log(
            "rqt", share=LOGGED_SHARE, limit="total", seed=seed, market=market, horizon=horizon
        )
        everything = record_log("all", seed=seed, market=market, horizon=horizon)
        top = top_per_segment(log)
        truth = revenues(ReplayMarket(everything), top, seed)
        for method in METHODS:
            estimates = revenues(ReplayMarket(log, method), top, seed)
            check = check_imputation(log, method, seed=seed)
            assert check is not None
            assert check.thin_error is not None
            errors[method].append([*estimates / truth - 1, check.relative_error, check.thin_error])
    for method, by_seed in errors.items():
        columns = np.transpose(by_seed)
        cells = [mean_and_worst(errors) for errors in columns[:3]]
        cells += [f"{own.mean():+.1%}" for own in columns[3:]]
        yield f"| {name} | `{method}` | {' | '.join(cells).replace('-', '−')} |"


def informed_throttle_rows(seeds: range) -> Iterable[str]:
    """The error of filled bids behind a throttle that looks at the user match and the country."""
    errors: dict[str, list[np.ndarray]] = {}
    for seed in seeds:
        everything = record_log(market=ContextualMarket(), horizon=CONTEXT_AUCTIONS, seed=seed)
        probabilities, truth = (
            match_throttle(everything),
            fixed_revenues(everything, "no_bid", seed),
        )
        log = throttled(everything, probabilities, 0.05, seed)
        unweighed = throttled(everything, probabilities, 0, seed)
        no_features = {"features": {}, "bidder_features": {}}
        logs = {
            "features, probabilities and a 5% holdout": log,
            "the same, without `not_called` rows": log.keeping(log.statuses != Status.NOT_CALLED),
            "the same, with probabilities of 0 or 1": throttled(
                everything, 1.0 * (probabilities > 0.5), 0.05, seed
            ),
            "only probabilities": replace(unweighed, **no_features),
            "only features": replace(unweighed, call_probabilities=None),
            "neither": replace(unweighed, call_probabilities=None, **no_features),
        }
        for name, each in logs.items():
            errors.setdefault(name, []).append(fixed_revenues(each, "predicted", seed) / truth - 1)
    for name, by_seed in errors.items():
        yield f"| {name} | {' | '.join(map(mean_and_worst, np.transpose(by_seed)))} |"


def fixed_revenues(log: BidLog, missing: str, seed: int) -> np.ndarray:
    """The revenue of calling everyone and of calling a random fifth, in first and second price."""
    blocks = Episode(ReplayMarket(log, missing), REPLAY_SEEDS + seed).blocks(log.n_slots)
    bids = np.concatenate([block.all_bids() for block in blocks])
    tables = (bids, bids * (np.random.default_rng(seed).random(bids.shape) < 0.2))
    return np.array(
        [prices(of, log.reserves, first).sum() for first in (True, False) for of in tables]
    )


def mean_and_worst(errors: np.ndarray) -> str:
    return f"{errors.mean():+.1%} ({errors[np.abs(errors).argmax()]:+.1%})".replace("-", "−")


def coverage_rows(dials: dict[str, Any], trials: int) -> Iterable[str]:
    market = SegmentedMarket(population_seed=0, **dials)
    name = ", ".join(f"{dial}={value}" for dial, value in dials.items())
    policies = ["rqt", *COVERED]
    shared = {"shares": [0.1], "limit": "total", "window": TRIAL_WINDOW}
    truth = evaluate(policies, market=market, horizon=TRIAL_AUCTIONS, seeds=TRUTH_SEEDS, **shared)
    gains = truth.verdicts.gain_on_rqt[1:]
    covered = {count: np.zeros(len(gains), int) for count in TRIAL_SEEDS}
    for trial in range(trials):
        log = ReplayMarket(record_log("all", seed=trial, market=market, horizon=TRIAL_AUCTIONS))
        for count, hits in covered.items():
            seeds = range(REPLAY_SEEDS + trial * count, REPLAY_SEEDS + (trial + 1) * count)
            found = evaluate(policies, market=log, seeds=seeds, **shared).verdicts[1:]
            hits += (found.gain_on_rqt_low <= gains) & (gains <= found.gain_on_rqt_high)
    for count, hits in covered.items():
        yield f"| `{name}` | {count} | {' | '.join(map(str, hits))} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--log", help="a real log to hide 70%% of, with absent bidders as no-bids")
    parser.add_argument("--seeds", type=int, default=5, help="0 leaves out the first table")
    parser.add_argument("--trials", type=int, default=100, help="0 leaves out the second table")
    parser.add_argument("--throttles", type=int, default=3, help="0 leaves out the last table")
    args = parser.parse_args()
    markets: dict[str, Market] = {
        f"`common_sd={sd}`": SegmentedMarket(common_sd=sd) for sd in (0, 0.5, 0.8)
    }
    if args.log:
        markets["The real log"] = ReplayMarket(read_log(args.log), missing="no_bid")
    if args.seeds:
        print("| Market | `missing` | `all` | `rqt` at 10% | Top ten | Check | Thin check |")
        print("| --- " * 7 + "|")
        for name, market in markets.items():
            print(*recovery_rows(name, market, range(args.seeds)), sep="\n", flush=True)
    if args.trials:
        print(f"\n| Market | Seeds | {' | '.join(f'`{name}`' for name in COVERED)} |")
        print("| --- " * (2 + len(COVERED)) + "|")
        for dials in TRIAL_MARKETS:
            print(*coverage_rows(dials, args.trials), sep="\n", flush=True)
    if args.throttles:
        print("\n| The log has | First price: all | A fifth | Second price: all | A fifth |")
        print("| --- " * 5 + "|")
        print(
            *informed_throttle_rows(range(CONTEXT_SEEDS, CONTEXT_SEEDS + args.throttles)), sep="\n"
        )


if __name__ == "__main__":
    main()
