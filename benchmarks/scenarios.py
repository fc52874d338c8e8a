"""How well do the scenarios of reacting bidders match a log, and the truth where it is known?"""

import argparse
from collections.abc import Iterator

import numpy as np

from callout_agents import evaluate, record_log
from callout_gym import BidLog, ContextualMarket, ReplayMarket, SegmentedMarket, read_log

RULES = {"shading": "first_price", "budgets": "second_price", "goals": "second_price"}
AUCTIONS = 8000


def calibration_row(name: str, log: BidLog, auction: str) -> str:
    """Revenue under today's calls and each rule, against the log's own."""
    market = ReplayMarket(log, "matched" if log.says_who_was_called else "no_bid")
    results = evaluate(["rqt"], market=market, auction=auction, cut=0.5, bidding="all")
    errors = results.scenarios.set_index("bidding").calibration_error
    cells = [f"{errors[rule]:+.2%}" if rule in errors else "" for rule in RULES]
    return f"| {name}, {auction.replace('_', ' ')} | {' | '.join(cells).replace('-', '−')} |"


def truth_rows(rule: str, seeds: range) -> Iterator[str]:
    """Log bidders who follow a rule while everyone is called, and then cut the calls by 75%."""
    policies = ["rqt", "sha"]
    rules = {"auction": RULES[rule], "shares": [0.25], "limit": "slot", "window": 100}
    kept = []
    for seed in seeds:
        market = SegmentedMarket(n_bidders=24, n_segments=8, population_seed=seed)
        world = {"market": market, "horizon": AUCTIONS, "bidding": rule}
        truth = evaluate(policies, seeds=[seed], **world, **rules).verdicts.revenue_kept
        log = record_log("all", seed=seed, auction=RULES[rule], **world)
        found = evaluate(policies, market=ReplayMarket(log), bidding=rule, **rules).scenarios
        kept.append([truth, found.revenue_kept_with_fixed_bids, found.revenue_kept])
    for policy, (true, replay, scenario) in zip(policies, np.transpose(kept), strict=True):
        cells = [f"{x.mean():.0%} ({100 * abs(x - true).mean():.1f})" for x in (replay, scenario)]
        yield f"| {rule} | `{policy}` | {true.mean():.0%} | {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--log", help="a real log to calibrate on too")
    parser.add_argument("--seeds", type=int, default=5, help="0 leaves out the second table")
    args = parser.parse_args()
    logs = {
        "A throttled log with features": record_log(
            market=ContextualMarket(),
            horizon=20_000,
            throttle=lambda rows: 0.2 + 0.7 * rows.user_matched,
            holdout=0.05,
        )
    }
    if args.log:
        logs["The real log"] = read_log(args.log)
    print("| Log | Shading | Budgets | Goals |\n| --- | --- | --- | --- |")
    for name, log in logs.items():
        for auction in ("first_price", "second_price"):
            print(calibration_row(name, log, auction), flush=True)
    if args.seeds:
        print("\n| Bidders | Policy | Truth | Replay | Scenario |\n" + "| --- " * 5 + "|")
        for rule in RULES:
            print(*truth_rows(rule, range(args.seeds)), sep="\n", flush=True)


if __name__ == "__main__":
    main()
