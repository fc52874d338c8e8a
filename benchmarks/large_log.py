"""Time and peak memory of reading a large log, beside DuckDB and beside a log a tenth its size.

    python benchmarks/large_log.py [--rows 100000000] [--scattered] [--jobs ...] [--keep DIR]

The log is a folder of Parquet files from a throttled exchange with 100 bidders, of which ten are
candidates in each auction. It has 32-character ids, times, floors, statuses, call probabilities, a
2% holdout, and the features `country`, `device`, `domain` and `user_matched`, on which the bids
depend. An auction's rows are neighbours, or with `--scattered` lie anywhere. Each measurement runs
in a fresh process, and includes its imports.
"""

import argparse
import contextlib
import io
import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple, TypeVar

ROWS_PER_FILE = 2_500_000
STRIDE = 61_803_399  # has no factor 2 or 5, so that it permutes a round number of rows
FEATURES = ["country", "device", "domain", "user_matched"]
# DuckDB's hash of several values is too weak for independent draws, so each hashes one number.
DRAW = "CREATE MACRO draw(key, purpose) AS (hash(key * 16 + purpose) >> 11) / 2 ** 53"
ROWS = """
    WITH candidates AS (
        SELECT place * $stride % $total AS row, row // 10 AS auction,
               (floor(100 * draw(auction, 0))::BIGINT + row % 10 * 7) % 100 AS dsp,
               floor(8 * draw(auction, 1) ** 2)::BIGINT AS region,
               floor(3 * draw(auction, 2))::BIGINT AS screen,
               floor(2000 * draw(auction, 3) ** 3)::BIGINT AS site,
               draw(auction, 4) < 0.02 AS holdout,
               draw(row, 5) < 0.5 AS user_matched,
               0.25 + floor(4 * draw(dsp * 8 + region, 6)) / 4 AS call_probability,
               holdout OR draw(row, 7) < call_probability AS is_called,
               draw(dsp * 8 + region, 8) ** 2 * (0.4 + 0.6 * user_matched::INT) AS bid_rate,
               is_called AND draw(row, 9) < bid_rate AS has_bid,
               round(exp(draw(site, 10) + screen / 4 + 2 * draw(row, 11) - 1.5), 4) AS price
        FROM range($start, $stop) AS places(place))
    SELECT md5(auction::VARCHAR) AS auction_id,
           make_timestamp(1700000000000000 + auction * 10000) AS timestamp,
           'dsp-' || dsp AS bidder,
           CASE WHEN has_bid THEN price END AS bid,
           floor(8 * draw(site, 12)) / 10 AS reserve,
           CASE WHEN has_bid THEN 'bid' WHEN is_called THEN 'no_bid'
                ELSE 'not_called' END AS status,
           call_probability::DOUBLE AS call_probability, holdout,
           ['US', 'DE', 'GB', 'FR', 'BR', 'IN', 'JP', 'PL'][region + 1] AS country,
           ['phone', 'tablet', 'desktop'][screen + 1] AS device,
           'site-' || site || '.example' AS domain, user_matched
    FROM candidates
"""
TWO_COLUMNS = "count(*), max(bid)"
ALL_COLUMNS = f"{TWO_COLUMNS}, min(COLUMNS(* EXCLUDE (auction_id, bid)))"

Result = TypeVar("Result")


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float
    peak_gb: float


@contextlib.contextmanager
def connect():
    import duckdb

    offline = {"autoinstall_known_extensions": False, "autoload_known_extensions": False}
    with tempfile.TemporaryDirectory() as scratch:
        limits = {"memory_limit": "2GB", "temp_directory": scratch}
        with duckdb.connect(config=offline | limits) as connection:
            connection.execute("SET enable_progress_bar = false")
            yield connection


def write_log(folder: Path, n_rows: int, scattered: bool) -> None:
    folder.mkdir(parents=True)
    with connect() as connection:
        connection.execute(DRAW)
        for start in range(0, n_rows, ROWS_PER_FILE):
            span = {"start": start, "stop": min(start + ROWS_PER_FILE, n_rows), "total": n_rows}
            path = str(folder / f"part-{start // ROWS_PER_FILE:05}.parquet")
            parameters = span | {"stride": STRIDE if scattered else 1, "path": path}
            connection.execute(f"COPY ({ROWS}) TO $path", parameters)


def group_in_duckdb(folder: Path, aggregates: str) -> None:
    groups = f"SELECT auction_id, {aggregates} FROM read_parquet($files) GROUP BY auction_id"
    query = f"SELECT count(*), max(COLUMNS(*)) FROM ({groups})"
    with connect() as connection:
        connection.execute(query, {"files": str(folder / "*.parquet")}).fetchall()


def duckdb_all(folder: Path) -> None:
    """DuckDB groups by auction, with every column"""
    group_in_duckdb(folder, ALL_COLUMNS)


def duckdb_two(folder: Path) -> None:
    """DuckDB groups by auction, with the id and the bid alone"""
    group_in_duckdb(folder, TWO_COLUMNS)


def inspect(folder: Path) -> None:
    """`callout inspect`"""
    from callout_agents.cli import main

    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        assert main(["inspect", str(folder)]) == 0


def blocks(folder: Path) -> None:
    """`scan_log` with four features, and one pass over its blocks"""
    from callout_gym import scan_log

    stream = scan_log(folder, features=FEATURES)
    assert sum(block.n_slots for block in stream.blocks()) == stream.n_slots


def read(folder: Path) -> None:
    """`read_log`"""
    from callout_gym import read_log

    read_log(folder)


def evaluate(folder: Path) -> None:
    """`read_log`, and evaluating `rqt` and `sha` at five shares"""
    from callout_agents import evaluate
    from callout_gym import ReplayMarket, read_log

    market = ReplayMarket(read_log(folder), missing="no_bid")
    evaluate(["rqt", "sha"], shares=(0.02, 0.05, 0.1, 0.2, 0.4), seeds=1, market=market)


def fit(folder: Path) -> None:
    """`scan_log` with four features, and `fit` to keep 99%"""
    from callout_agents import fit
    from callout_gym import scan_log

    fit(scan_log(folder, features=FEATURES), auction="first_price", keep=0.99)


JOBS = {job.__name__: job for job in (duckdb_all, duckdb_two, inspect, blocks, read, evaluate, fit)}


def cost_of(job: Callable[[Path], None], folder: Path) -> Cost:
    wall, cpu = time.perf_counter(), time.process_time()
    job(folder)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    unit = 1 if sys.platform == "darwin" else 1024
    return Cost(time.perf_counter() - wall, time.process_time() - cpu, peak * unit / 1e9)


def in_fresh_process(function: Callable[..., Result], *arguments: object) -> Result:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=100_000_000)
    parser.add_argument("--scattered", action="store_true")
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=list(JOBS)[:4])
    parser.add_argument("--keep", type=Path, metavar="DIR", help="write the log here, or reuse it")
    args = parser.parse_args()
    print(f"| {args.rows:,} rows | Seconds | CPU seconds | Peak GB | Against a tenth |")
    print("| --- | --- | --- | --- | --- |")
    with tempfile.TemporaryDirectory() as scratch:
        folders = Path(scratch, "tenth"), args.keep or Path(scratch, "whole")
        for folder, n_rows in zip(folders, (args.rows // 10, args.rows), strict=True):
            if not folder.exists():
                in_fresh_process(write_log, folder, n_rows, args.scattered)
        for job in map(JOBS.get, args.jobs):
            # The first run compiles, and fills the system's caches.
            _, small, large = (in_fresh_process(cost_of, job, f) for f in (folders[0], *folders))
            wall, cpu = large.seconds / small.seconds, large.cpu_seconds / small.cpu_seconds
            print(
                f"| {job.__doc__} | {large.seconds:.1f} | {large.cpu_seconds:.1f} "
                f"| {large.peak_gb:.2f} | {wall:.1f}× ({cpu:.1f}× CPU) |",
                flush=True,
            )


if __name__ == "__main__":
    main()
