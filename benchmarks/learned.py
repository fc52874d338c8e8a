"""How the shipped policy `learned` does beside `planner`, on its own market and on others.

    python benchmarks/learned.py [--log REAL_LOG] [--seeds 20] [--policy learned]

It prints a Markdown table of revenue as a multiple of `sha`'s, with 95% intervals. Seeds start at
0, and training never uses those.
"""

import argparse
from typing import Any

from callout_agents.evaluation.experiment import plan
from callout_agents.learned.measuring import against
from callout_agents.policies.registry import spec_of
from callout_gym import ReplayMarket, SegmentedMarket, read_log


def segmented(**keywords: Any) -> dict[str, Any]:
    return {"market": SegmentedMarket(**keywords), "window": 1000}


# The environment's keywords, the limit and the share.
CASES: dict[str, tuple[dict[str, Any], str, float]] = {
    "`Callout-v0`": (segmented(), "bidder", 0.1),
    "30 bidders": (segmented(n_bidders=30), "bidder", 0.1),
    "300 bidders": (segmented(n_bidders=300), "bidder", 0.1),
    "Bidder quota of 2%": (segmented(), "bidder", 0.02),
    "Bidder quota of 40%": (segmented(), "bidder", 0.4),
    "Total quota of 10%": (segmented(), "total", 0.1),
    "Slot quota of 10%": (segmented(), "slot", 0.1),
    "First price": (segmented() | {"auction": "first_price"}, "bidder", 0.1),
    "`CalloutSmall-v0`": ({"market": "small"}, "bidder", 0.3),
    "`CalloutPaper-v0`": ({"market": "paper"}, "slot", 0.1),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--log", help="a real log, which adds two rows")
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--policy", default="learned", help="or a checkpoint folder")
    args = parser.parse_args()
    cases = dict(CASES)
    if args.log:
        real = {"market": ReplayMarket(read_log(args.log)), "auction": "second_price"}
        cases |= {
            f"The real log, {own} quota of 30%": (real, own, 0.3) for own in ("bidder", "total")
        }

    names = (args.policy, "planner", "rqt")
    print("| Market |", " | ".join(f"`{name}`" for name in names), "|\n" + "| --- " * 4 + "|")
    for label, (keywords, limit, share) in cases.items():
        experiment = plan(keywords, limit=limit, shares=[share], seeds=args.seeds)
        *rivals, rqt = against("sha", experiment, [spec_of(name) for name in names])
        cells = [f"{own.value:.3f} ({own.low:.3f} to {own.high:.3f})" for own in rivals]
        print(f"| {label} | {' | '.join(cells)} | {rqt.value:.2f} |", flush=True)


if __name__ == "__main__":
    main()
