"""Time and peak memory of reading and evaluating a large log, and of one a tenth its size.

    python benchmarks/large_log.py [--auctions 1000000] [--read-only]

The log has 100 bidders, 16 segments and ten rows for each auction, with 32-character ids, ISO
times, floors and statuses. Each measurement runs in a fresh process.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

import callout_agents
import callout_gym
from callout_gym.logs.bid_log import BidLog
from callout_gym.logs.imputation import Imputer
from callout_gym.markets.base import Episode

ROWS_EACH = 10
SHARES = (0.02, 0.05, 0.1, 0.2, 0.4)
BLOCK = 2000

Result = TypeVar("Result")


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float
    peak_gb: float  # of the whole process, so that of evaluating includes reading


def write_logs(auctions: int, paths: list[Path]) -> None:
    rng = np.random.default_rng(0)
    episode = Episode(callout_gym.SegmentedMarket(), seed=0)
    parts, segments = [], []
    for start in range(0, auctions, BLOCK):
        block = episode.block(start, min(BLOCK, auctions - start))
        bids = block.all_bids()
        called = rng.random(bids.shape).argsort(axis=1) < ROWS_EACH
        parts.append(BidLog.from_arrays(np.where(called, bids, np.nan)))
        segments.append(block.segments)
    log = replace(
        parts[0],
        offsets=np.arange(auctions + 1) * ROWS_EACH,
        bidders=np.concatenate([part.bidders for part in parts]),
        bids=np.concatenate([part.bids for part in parts]),
        statuses=np.concatenate([part.statuses for part in parts]),
        reserves=np.ones(auctions),
        segments=np.concatenate(segments).astype(np.int32),
        bidder_names=tuple(f"dsp-{bidder}" for bidder in range(parts[0].n_bidders)),
        segment_names=tuple(f"site-{segment}" for segment in range(episode.market.n_segments)),
        timestamps=1_700_000_000 * 10**9 + rng.integers(0, 20, auctions).cumsum() * 10**6,
        auction_ids=np.array([rng.bytes(16).hex() for _ in range(auctions)]),
    )
    for path in paths:
        callout_gym.write_log(log, path)


def cost_of(job: Callable[[], object]) -> Cost:
    wall, cpu = time.perf_counter(), time.process_time()
    job()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    unit = 1 if sys.platform == "darwin" else 1024
    return Cost(time.perf_counter() - wall, time.process_time() - cpu, peak * unit / 1e9)


def read(path: Path) -> Cost:
    read_log = callout_gym.read_log  # imported before the clock starts
    return cost_of(lambda: read_log(path))


def evaluate(path: Path) -> Cost:
    def run(log: BidLog) -> None:
        market = callout_gym.ReplayMarket(log, missing="no_bid")
        callout_agents.evaluate(["rqt", "sha"], shares=SHARES, seeds=1, market=market)

    log = callout_gym.read_log(path)
    run(log.between(0, 100))  # compiles
    return cost_of(lambda: run(log))


def fill(path: Path) -> Cost:
    def run(log: BidLog) -> None:
        imputer = Imputer(log, "matched")
        for start in range(0, log.n_slots, BLOCK):
            imputer.block(callout_gym.Draws(0), start, min(start + BLOCK, log.n_slots))

    log = callout_gym.read_log(path)
    run(log.between(0, 100))  # compiles
    return cost_of(lambda: run(log))


def in_fresh_process(function: Callable[..., Result], *arguments: object) -> Result:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--auctions", type=int, default=1_000_000)
    parser.add_argument("--read-only", action="store_true", help="neither evaluate nor fill")
    args = parser.parse_args()
    jobs = [
        ("Read Parquet", read, "parquet"),
        ("Read CSV", read, "csv"),
        ("Evaluate `rqt` and `sha` at five shares", evaluate, "parquet"),
        ("Fill every missing bid by `matched`", fill, "parquet"),
    ]
    sizes = (args.auctions // 10, args.auctions)
    print(f"| {args.auctions:,} auctions | Seconds | CPU seconds | Peak GB | Against a tenth |")
    print("| --- | --- | --- | --- | --- |")
    with tempfile.TemporaryDirectory() as folder:
        for size in sizes:
            paths = [Path(folder, f"{size}.{form}") for form in ("parquet", "csv")]
            in_fresh_process(write_logs, size, paths)
        for name, job, form in jobs[:2] if args.read_only else jobs:
            before, large, after = (
                in_fresh_process(job, Path(folder, f"{n}.{form}")) for n in (*sizes, sizes[0])
            )
            small = Cost(*np.mean([before, after], axis=0))  # the machine's speed drifts
            wall, cpu = large.seconds / small.seconds, large.cpu_seconds / small.cpu_seconds
            print(
                f"| {name} | {large.seconds:.1f} | {large.cpu_seconds:.1f} "
                f"| {large.peak_gb:.2f} | {wall:.1f}× ({cpu:.1f}× CPU) |",
                flush=True,
            )


if __name__ == "__main__":
    main()
