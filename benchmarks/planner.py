"""The planner against every scripted policy and the informed plan, with its defaults.

    python benchmarks/planner.py [--log REAL_LOG] [--only PART…] [--seeds 10] [--jobs 2]

The defaults were chosen on seeds from 1,000 to 1,059, so these start at 5,000. The sparse
market's size and segments were not used to choose them either.
"""

import argparse
import time
from itertools import product
from typing import Any

import gymnasium as gym
import numpy as np

from callout_agents import Results, evaluate, make_policy
from callout_agents.stats.intervals import Sampling
from callout_gym import ContextualMarket, LogNormalMarket, ReplayMarket, SegmentedMarket, read_log

FIRST_SEED = 5000
FEW_SEEDS = 3  # for the sparse market, which has thirty settings
SCRIPTED = [
    *("rqt", "gra", "all", "sha", "bar", "win", "spd", "rnk", "bid", "rvc"),
    *("top_bidders", "bid_rate", "blend"),
]
PACED = {"window": 1000, "limit": "bidder", "shares": [0.1]}
INFORMED = {"yardsticks": ["informed_plan"]}
SQUEEZE = LogNormalMarket(n_bidders=10, mu=0.3, sigma=0.3, reserve=0.1)
SETTINGS: dict[str, dict[str, Any]] = {
    "`Callout-v0`, 5%": {"market": "segmented", "shares": [0.05], **INFORMED},
    "`Callout-v0`, 10%": {"market": "segmented", "shares": [0.1], **INFORMED},
    "Drifting, 10%": {"market": SegmentedMarket(drift_every=5000), **PACED},
    "Correlated, 10%": {"market": SegmentedMarket(common_sd=0.5), **PACED, **INFORMED},
    "`CalloutStrategic-v0`, discounted": {"market": "strategic", "shares": [0.1]},
    "The squeeze, discounted, `welfare_weight=auto`": {"market": SQUEEZE, "retention": {}, **PACED},
}
SPARSE = ContextualMarket(n_bidders=20, segment_by=("country", "size"))
SHARES = [0.05, 0.2, 0.5, 0.7, 0.9]
AUCTIONS = ("second_price", "first_price")
PARTS = ("markets", "sparse", "log", "speed")


def heading(*columns: str) -> None:
    print(f"\n| {' | '.join(columns)} |\n" + "| --- " * len(columns) + "|")


def interval(value: float, low: float, high: float, form: str) -> str:
    return f"{value:{form}} ({low:{form}} to {high:{form}})"


def simulated_row(name: str, keywords: dict[str, Any], seeds: range, jobs: int) -> str:
    planner = "planner,welfare_weight=auto" if "auto" in name else "planner"
    policies = {"planner": planner} | {name: name for name in SCRIPTED}
    results = evaluate(policies, seeds=seeds, jobs=jobs, **keywords)
    leaving = results.summary["settings"]["retention"] is not None
    measure = "discounted_revenue" if leaving else "revenue"
    revenue = results.runs.pivot(index="seed", columns="policy", values=measure)
    sampling = Sampling(np.ones(len(seeds)), 1)
    ratios = {
        other: sampling.ratio(revenue.planner.to_numpy(), revenue[other].to_numpy())
        for other in SCRIPTED
    }
    rival = min(SCRIPTED, key=lambda other: ratios[other].low)
    reached = ""
    if len(results.yardsticks):
        own = results.yardsticks.iloc[0]
        reached = interval(own.reached, own.reached_low, own.reached_high, ".1%")
    cells = (
        interval(*ratios["rqt"], ".2f"),
        f"`{rival}`: {interval(*ratios[rival], '.3f')}",
        reached,
        f"`{results.verdicts.verdict[0]}`",
    )
    return f"| {name} | {' | '.join(cells)} |"


def against_the_best(seeds: range, jobs: int, **keywords: Any) -> str:
    """For each share, the planner's mean revenue over that of the best scripted policy."""
    runs = evaluate(["planner", *SCRIPTED], seeds=seeds, jobs=jobs, **keywords).runs
    revenue = runs.groupby(["share", "policy"]).revenue.mean().unstack()
    ratios, rivals = (
        revenue.planner / revenue[SCRIPTED].max(axis=1),
        revenue[SCRIPTED].idxmax(axis=1),
    )
    return " | ".join(f"{ratios[share]:.3f} `{rivals[share]}`" for share in revenue.index)


def sparse_rows(seeds: range, jobs: int) -> None:
    heading("Limit", "Feedback", *(f"{share:.0%}" for share in SHARES))
    rules = {"market": SPARSE, "auction": "first_price", "window": 1000, "shares": SHARES}
    for limit, feedback in product(("total", "bidder", "slot"), ("called", "full")):
        cells = against_the_best(seeds, jobs, limit=limit, feedback=feedback, **rules)
        print(f"| {limit} | `{feedback}` | {cells} |", flush=True)


def loose_log_row(market: ReplayMarket, auction: str, seeds: range, jobs: int) -> str:
    cells = []
    for limit in ("total", "bidder", "slot"):
        rules = {"shares": [0.7], "limit": limit, "auction": auction, "seeds": seeds, "jobs": jobs}
        runs = evaluate(["planner", "top_bidders"], market=market, **rules).runs
        revenue = runs.groupby("policy").revenue.mean()
        cells.append(f"{revenue['planner'] / revenue['top_bidders']:.3f}")
    return f"| {auction.replace('_', ' ')} | {' | '.join(cells)} |"


def log_row(market: ReplayMarket, auction: str, seeds: range, jobs: int) -> str:
    rules = {"slot_quota": 4, "limit": "slot", "auction": auction, "seeds": seeds, "jobs": jobs}
    results: Results = evaluate(["planner", *SCRIPTED], market=market, **rules)
    rows = results.verdicts.set_index("policy")
    own, rival = rows.loc["planner"], rows.revenue[SCRIPTED].idxmax()
    kept = interval(own.revenue_kept, own.revenue_kept_low, own.revenue_kept_high, ".1%")
    cells = (
        interval(own.vs_rqt, own.vs_rqt_low, own.vs_rqt_high, ".2f"),
        f"`{rival}` keeps {rows.revenue_kept[rival]:.1%}, `sha` {rows.revenue_kept['sha']:.1%}",
        f"keeps {kept}",
        f"`{own.verdict}`",
    )
    return f"| The real log, 4 calls a slot, {auction.replace('_', ' ')} | {' | '.join(cells)} |"


def microseconds_per_slot(name: str, quota: int) -> float:
    env = gym.make_vec("callout_gym:Callout-v0", 10, bidder_quota=quota, horizon=3000)
    policy, spent = make_policy(name, env), 0.0
    obs, info = env.reset(seed=FIRST_SEED)
    policy(obs, info)
    for _ in range(3000):
        start = time.process_time()
        action = policy(obs, info)
        spent += time.process_time() - start
        obs, _, _, _, info = env.step(action)
    return 1e6 * spent / 30_000


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--log", help="a real log, for the part `log`")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--jobs", type=int, default=2)
    args = parser.parse_args()
    seeds = range(FIRST_SEED, FIRST_SEED + args.seeds)
    if "markets" in args.only:
        heading(
            "Setting", "× `rqt`", "× the closest scripted policy", "Of the informed plan", "Verdict"
        )
        for name, keywords in SETTINGS.items():
            print(simulated_row(name, keywords, seeds, args.jobs), flush=True)
    if "log" in args.only and args.log:
        market = ReplayMarket(read_log(args.log))
        for auction in AUCTIONS:
            print(log_row(market, auction, seeds, args.jobs), flush=True)
        heading("Auction, at 70%", "Total quota", "Bidder quotas", "Slot quota")
        for auction in AUCTIONS:
            print(loose_log_row(market, auction, seeds, args.jobs), flush=True)
    if "sparse" in args.only:
        sparse_rows(seeds[:FEW_SEEDS], args.jobs)
    for quota in (50, 100) if "speed" in args.only else ():
        times = [microseconds_per_slot(name, quota) for name in ("planner", "gra") * 3]
        planner, gra = np.median(times[::2]), np.median(times[1::2])
        print(f"\nA slot at {quota / 1000:.0%}: planner {planner:.1f} µs, gra {gra:.1f} µs")


if __name__ == "__main__":
    main()
