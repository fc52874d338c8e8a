"""How well `fit` chooses calls, and whether its estimates hold, on the contextual market.

    python benchmarks/shaping.py [--only revenue estimates time]
                                 [--redraws 1000] [--seed 100]

Each log has 200,000 auctions behind a throttle that looks at the user match and the country. The
defaults of `fit` were chosen on seeds below 10, and on the default market alone.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from callout_agents import fit
from callout_agents.estimators.evidence import Method
from callout_agents.estimators.expected_revenue import RankedBids, expected_payments
from callout_agents.estimators.scoring import Scorer
from callout_agents.evaluation.throttling import throttled
from callout_agents.models.boosting import BoostedBidModel, Forecasts
from callout_agents.policies.oracles.bid_levels import true_distributions
from callout_agents.serving.call_values import call_values
from callout_agents.serving.calls import Calls
from callout_agents.serving.shaper import model_of
from callout_agents.shaping.simulation import complete_log, match_throttle
from callout_gym import ContextualMarket, write_log
from callout_gym.markets.base import Episode

LOGGED, LATER, SCORED = 200_000, 100_000, 50_000
SHARES = (0.15, 0.3)
MARKETS = {
    "default": ContextualMarket(),
    "40 bidders, 1,000 domains": ContextualMarket(n_bidders=40, n_domains=1000),
    "15 bidders, common_sd 0.8": ContextualMarket(n_bidders=15, common_sd=0.8),
    "10,000 domains, drift 0.05": ContextualMarket(n_domains=10_000, drift=0.05),
}


def todays_log(market, seed):
    everyone = complete_log(market, seed, LOGGED)
    return throttled(everyone, match_throttle(everyone), 0.05, seed)


def revenue_of(log, probabilities, auction):
    """The exact expected revenue of calls with these chances, on a complete log."""
    ranked = RankedBids.from_log(log)
    return expected_payments(ranked, probabilities[ranked.rows], auction == "first_price").sum()


def revenue(args):
    print(
        "| Market | Auction | Share | Oracle keeps | Shaper ÷ oracle | Loss ÷ that of a bid-rate "
        "rule |"
    )
    print("| --- | --- | --- | --- | --- | --- |")
    for seed, (name, market) in enumerate(MARKETS.items(), args.seed):
        log, later = todays_log(market, seed), complete_log(market, seed, LATER, LOGGED)
        distributions = true_distributions(Episode(market, seed), LOGGED, LATER)
        truth = Forecasts(*distributions.reshape(-1, 3).T.copy(), market.common_sd)
        for auction in ("first_price", "second_price"):
            model = model_of(fit(log, auction=auction, share=SHARES[0], holdout=0, floor=0))
            rows, first_price = model.bid_model.encoding.encode(later), auction == "first_price"
            scores = (
                call_values(later.offsets, later.reserves, truth, first_price, eligible=False),
                model.log_values(rows),
                model.bid_model.forecast(rows).probabilities,
            )
            everyone = revenue_of(later, np.ones(len(later.bids)), auction)
            for share in SHARES:  # each makes exactly these calls
                oracle, shaper, bid_rate = (
                    revenue_of(later, 1.0 * (of > np.quantile(of, 1 - share)), auction) / everyone
                    for of in scores
                )
                figures = (
                    f"{oracle:.1%} | {shaper / oracle:.2%} | {(1 - shaper) / (1 - bid_rate):.2f}"
                )
                print(f"| {name} | {auction} | {share:.0%} | {figures} |", flush=True)


def estimates(args):
    """Redraw only the throttle. Rows without a bid add nothing, and are left out."""
    market = MARKETS["default"]
    log, later = todays_log(market, args.seed), complete_log(market, args.seed, SCORED, LOGGED)
    has_bid = later.bids > 0
    bids, usual = later.keeping(has_bid), match_throttle(later)[has_bid]
    print("| The log has | Auction | Against | Bias | RMSE | Half-width | Covered |")
    print("| --- | --- | --- | --- | --- | --- | --- |")
    for auction in ("first_price", "second_price"):
        model = model_of(fit(log, auction=auction, cut=0.5, max_rise=100))
        values = model.log_values(rows := model.bid_model.encoding.encode(later))
        policy = model.probabilities(rows)[has_bid]
        older = 1.0 * (
            values + np.random.default_rng(0).normal(0, 0.7, len(values)) > np.quantile(values, 0.7)
        )
        logs = {
            "probabilities and a 5% holdout": (usual, 0.05),
            "probabilities": (usual, 0.0),
            "probabilities of 0 or 1, and a 5% holdout": (older[has_bid], 0.05),
            "a 5% holdout, paired": (usual, 0.05),
            "a 5% holdout alone": (usual, 0.05),
        }
        everyone = revenue_of(bids, np.ones(len(policy)), auction)
        earned = model.holdout * everyone + (1 - model.holdout) * revenue_of(bids, policy, auction)
        for name, (probabilities, holdout) in logs.items():
            today = holdout * everyone + (1 - holdout) * revenue_of(bids, probabilities, auction)
            found = [
                redraw(
                    name,
                    throttled(bids, probabilities, holdout, seed),
                    auction,
                    Calls(policy, model.holdout),
                )
                for seed in range(args.seed, args.seed + args.redraws)
            ]
            for place, (against, base) in enumerate({"today": today, "everyone": everyone}.items()):
                error, low, high = 100 * (np.array(found, float)[:, place].T - earned / base)
                figures = (
                    f"{error.mean():+.2f} | {np.sqrt(np.mean(error**2)):.2f} | "
                    f"{np.mean(high - low) / 2:.2f} | {np.mean((low <= 0) & (high >= 0)):.1%}"
                )
                print(f"| {name} | {auction} | {against} | {figures} |", flush=True)


def redraw(name, log, auction, calls):
    if name.endswith("alone"):
        log = replace(log, call_probabilities=None)
    scorer = Scorer.from_log(log, auction == "first_price", False)
    if name.endswith("paired"):  # as on a log without rows for the bidders that were skipped
        scorer = replace(scorer, evidence=replace(scorer.evidence, method=Method.HOLDOUT))
    scores = scorer.score(["shaper"], lambda block: [calls])
    return [scores.ratio("shaper", against) for against in ("logged", "all")]


def time_taken(args):
    """The whole command against training alone, on the auctions that `fit` trains on."""
    log = todays_log(MARKETS["default"], args.seed)
    with tempfile.TemporaryDirectory() as folder:
        write_log(log, Path(folder, "log.parquet"))
        features = [*log.features, *log.bidder_features]
        command = [sys.executable, "-m", "callout_agents", "fit", "--log", "log.parquet"]
        command += ["--features", *features, "--auction", "first_price", "--cut", "0.5"]
        times = []
        for _ in range(4):  # the first turn may compile
            start = time.perf_counter()
            subprocess.run(
                [*command, "--out", "shaper"], cwd=folder, check=True, capture_output=True
            )
            middle = time.perf_counter()
            BoostedBidModel.train(log.between(0, 3 * LOGGED // 4))
            times.append((middle - start, time.perf_counter() - middle))
    whole, bare = np.median(times[1:], axis=0)
    print(f"callout fit: {whole:.1f} s. Its models alone: {bare:.1f} s. Ratio: {whole / bare:.1f}.")


def main():
    parts = {"revenue": revenue, "estimates": estimates, "time": time_taken}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--redraws", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=100)
    args = parser.parse_args()
    for name in args.only:
        parts[name](args)
        print()


if __name__ == "__main__":
    main()
