"""The CPU time of evaluating and imputing a log, beside an earlier release and as the log grows.

    python benchmarks/log_speed.py [--release DIR] [--only long wide ...] [--auctions 1000000]

The long log has 100 bidders, 16 segments and ten calls in each auction. The wide one has 628
auctions, 16 segments and twenty calls in each, to 338 or to 3,388 bidders. `--release` is a
checkout to compare with. Each measurement runs in a fresh process and on one thread, after a small
one that compiles.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from callout_agents import evaluate
from callout_gym import BidLog, Draws, ReplayMarket, write_log

SEGMENTS = 16
SHARES = (0.02, 0.05, 0.1, 0.2, 0.4)
BLOCK = 1024
WIDE_AUCTIONS, WIDE_CALLS, WIDE_BIDDERS = 628, 20, 3388


def sparse_log(auctions, bidders, calls):
    """Each auction calls some evenly spaced bidders, of whom about a fifth bid."""
    rng = np.random.default_rng(0)
    segments = rng.choice(SEGMENTS, auctions, p=(zipf := 1 / np.arange(1, 17)) / zipf.sum())
    spacing = bidders // calls
    called = spacing * np.arange(calls) + rng.integers(spacing, size=(auctions, calls))
    called = np.sort((called + rng.integers(bidders, size=(auctions, 1))) % bidders)
    pairs = (segments[:, np.newaxis], called)
    bids = rng.lognormal(rng.normal(0.5, 0.7, (SEGMENTS, bidders))[pairs], 0.5)
    bids *= rng.random(bids.shape) < rng.choice([0.02, 0.02, 0.6], (SEGMENTS, bidders))[pairs]
    dense = BidLog.from_arrays(bids, 1.0, segments)
    return replace(
        dense,
        bidders=called.ravel().astype(np.int32),
        bidder_names=tuple(f"dsp-{bidder}" for bidder in range(bidders)),
        says_who_was_called=True,
    )


def long_job(size):
    """`rqt` and `sha` at five shares on the long log"""
    market = ReplayMarket(sparse_log(size, 100, 10), missing="no_bid")
    keywords = {"market": market, "auction": "second_price"}
    return lambda: evaluate(["rqt", "sha"], shares=SHARES, seeds=1, **keywords)


def wide_job(size):
    """`callout evaluate` on the wide log, from its start to its report"""
    folder = tempfile.TemporaryDirectory()
    write_log(sparse_log(WIDE_AUCTIONS, size, WIDE_CALLS), Path(folder.name, "log.csv"))
    flags = ["--log", "log.csv", "--auction", "second_price", "--missing", "matched"]
    command = [sys.executable, "-m", "callout_agents", "evaluate", *flags]
    return lambda: subprocess.run(command, cwd=folder.name, check=True, capture_output=True)


def wide_alone_job(size):
    """Its call of `evaluate` alone"""
    from callout_agents.evaluation.presets import default_policies  # a release may lack it

    market = ReplayMarket(sparse_log(WIDE_AUCTIONS, size, WIDE_CALLS), "matched")
    keywords = {"market": market, "auction": "second_price"}
    return lambda: evaluate(default_policies(keywords), **keywords)


def imputation_job(size, method="matched"):
    """Filling the long log by `matched`"""
    log = sparse_log(size, 100, 10)

    def run():
        market = ReplayMarket(log, method)
        for start in range(0, size, BLOCK):
            market.draw_slots(None, Draws(0, start), min(BLOCK, size - start))

    return run


def predicted_job(size):
    """Filling it by `predicted`"""
    return imputation_job(size, "predicted")


JOBS = {
    job.__name__.removesuffix("_job"): job
    for job in (long_job, wide_job, wide_alone_job, imputation_job, predicted_job)
}


def seconds(name, size, checkout=None):
    variables = os.environ | {"NUMBA_NUM_THREADS": "1"}
    if checkout:
        variables["PYTHONPATH"] = os.pathsep.join([str(checkout), str(checkout / "agents")])
    command = [sys.executable, __file__, "--measure", name, str(size)]
    done = subprocess.run(command, env=variables, check=True, capture_output=True, text=True)
    return float(done.stdout.split()[-1])


def measure(name, size):
    JOBS[name](100)()
    run = JOBS[name](int(size))
    start = sum(os.times()[:4])  # with that of child processes
    run()
    print(sum(os.times()[:4]) - start)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--release", type=Path)
    parser.add_argument("--only", nargs="+", choices=JOBS, default=list(JOBS))
    parser.add_argument("--auctions", type=int, default=1_000_000)
    parser.add_argument("--measure", nargs=2, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.measure:
        return measure(*args.measure)
    print("| Job | CPU seconds | With a tenth | Ratio | The release | Ratio |")
    print("| --- " * 6 + "|")
    for name in args.only:
        size = WIDE_BIDDERS if name.startswith("wide") else args.auctions
        before, large, after = (seconds(name, each) for each in (size // 10, size, size // 10))
        small, release = (before + after) / 2, "| "
        if args.release and name in ("long", "imputation"):
            earlier = seconds(name, size, args.release.resolve())
            release = f"{earlier:.1f} | {earlier / large:.1f}×"
        figures = f"{large:.1f} | {small:.2f} | {large / small:.1f}× | {release}"
        print(f"| {JOBS[name].__doc__} | {figures} |", flush=True)
    return None


if __name__ == "__main__":
    main()
