"""What `online_shaper` earns on `CalloutContext-v0`, beside `planner`, `sha` and the oracle.

    python benchmarks/online_shaper.py [--seeds 4] [--seed 100]

Each cell is a policy's revenue over that of `informed_myopic`, on the same slots, with the 95%
interval over the seeds. Every episode starts from nothing. The policy was tuned on seeds below 10.
"""

import argparse

from callout_agents import evaluate

POLICIES = ("online_shaper", "planner", "sha", "rqt")
CASES = (("first_price", 0.15), ("second_price", 0.15))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=4)
    parser.add_argument("--seed", type=int, default=100)
    args = parser.parse_args()
    print(f"| Auction | Share | {' | '.join(f'`{name}`' for name in POLICIES)} |")
    print("| --- " * (2 + len(POLICIES)) + "|")
    for auction, share in CASES:
        rows = evaluate(
            POLICIES,
            env="CalloutContext-v0",
            auction=auction,
            limit="total",
            shares=[share],
            seeds=range(args.seed, args.seed + args.seeds),
            yardsticks=["informed_myopic"],
        ).yardsticks.set_index("policy")
        cells = [
            f"{row.reached:.3f} ({row.reached_low:.3f} to {row.reached_high:.3f})"
            for row in rows.loc[list(POLICIES)].itertuples()
        ]
        print(f"| `{auction}` | {share:.0%} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
