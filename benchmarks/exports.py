"""What a shaper loses in each export format, and whether the exports' scores are true.

The log is throttled by a rule that looks at whether a bidder knows the user. The truth is the
revenue of each file on the same auctions, with the bids that the throttle hid.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np

from callout_agents import estimate, export, fit, record_log
from callout_agents.estimators.splits import split_log
from callout_agents.evaluation.throttling import throttled
from callout_agents.serving.prebid.targets import FORMATS
from callout_agents.shaping.simulation import match_throttle
from callout_gym import BidLog, ContextualMarket
from callout_gym.engine.auction import revenues
from callout_gym.logs.arrays import join_logs


def revenue(log: BidLog, first_price: bool) -> float:
    return float(revenues(np.nan_to_num(log.to_arrays()), log.reserves, first_price).sum())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--auctions", type=int, default=100_000)
    parser.add_argument("--auction", default="first_price")
    parser.add_argument("--cut", type=float, default=0.5)
    parser.add_argument("--seed", type=int, default=7)
    args = parser.parse_args()
    everyone = record_log(
        market=ContextualMarket(), horizon=args.auctions, seed=args.seed, auction=args.auction
    )
    log = throttled(everyone, match_throttle(everyone), 0.05, args.seed)
    shaper = fit(log, cut=args.cut)

    later, logged = (join_logs(list(split_log(each).test.blocks())) for each in (everyone, log))
    first_price = args.auction == "first_price"
    today = revenue(logged, first_price) / revenue(later, first_price)

    def show(name: str, row: dict, policy: object, size: str = "") -> None:
        truth = estimate(later, {name: policy}).summary["estimates"][-1]["revenue_kept"] / today
        ends = [row[f"revenue_kept_{end}"] for end in ("low", "high")]
        interval = "" if None in ends else " ({:.1%} to {:.1%})".format(*ends)
        print(
            f"| {name} | {row['calls_saved']:.1%} | {row['revenue_kept']:.1%}{interval} "
            f"| {truth:.1%} | {size} |"
        )

    print("| Form | Calls saved | Revenue kept, as printed | Truth | Size |\n" + "| --- " * 5 + "|")
    show("the shaper", shaper.summary["estimates"][0], shaper)
    with tempfile.TemporaryDirectory() as folder:
        for target in FORMATS:
            exported = export(shaper, format=target, log=log)
            path = Path(folder, target + (".csv" if target == "table" else ".json"))
            exported.save(path)
            size = f"{exported.summary['bytes'] / 1000:.0f} kB"
            show(f"`{target}`", exported.summary["estimates"][0], path, size)


if __name__ == "__main__":
    main()
