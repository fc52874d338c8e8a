"""From an ordinary log to a filter, a ramp and two refits, each checked against the true bids.

    python benchmarks/rollout.py filters --trials 200
    python benchmarks/rollout.py refits --trials 10
    python benchmarks/rollout.py real --log header_bids.csv

Each trial is a new market. Seeds under 100 were used in development, and none of them is reported.
"""

import argparse
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from exchange_market import FEATURES, Day, ExchangeMarket

from callout_agents import Shaper, estimate, fit
from callout_gym import BidLog, read_log

AUCTIONS = ("first_price", "second_price")
CUT = 0.4


def serve(
    shaper: Shaper, day: Day, candidates: np.ndarray, traffic: float, seed: list[int]
) -> tuple[BidLog, float, float]:
    """Serve a day as `decide` would, all at once.

    Returns:
        Its log, and the true calls saved and revenue kept of shaping all of it.
    """
    rng, n_requests = np.random.default_rng(seed), len(day.requests)
    rows = day.rows(candidates).assign(called_today=day.today[candidates])
    probabilities = np.zeros(candidates.shape)
    probabilities[candidates] = shaper.call_probabilities(rows)
    holdout = rng.random((n_requests, 1)) < shaper.holdout
    chosen = candidates & (holdout | (rng.random(candidates.shape) < probabilities))
    saved = 1 - chosen.sum() / day.today.sum()
    kept = day.revenue(chosen, shaper.auction) / day.revenue(day.today, shaper.auction)

    shaped = np.broadcast_to(rng.random((n_requests, 1)) < traffic, candidates.shape)
    called = np.where(shaped, chosen, day.today)
    columns = {
        "bid": np.where(called & (day.bids > 0), day.bids, np.nan),
        "call_probability": np.where(shaped, probabilities, day.today),
        "holdout": shaped & holdout,
        "holdout_probability": shaped * shaper.holdout,
        "shaped": shaped,
    }
    rows = rows.assign(**{name: table[candidates] for name, table in columns.items()})
    rows["status"] = pd.Categorical.from_codes(called[candidates] * 1, ["not_called", ""])
    rows["shaped_probability"] = traffic
    return read_log(rows, features=FEATURES), saved, kept


def compared(row: dict, saved: float, kept: float, name: str) -> dict[str, float]:
    """A stated estimate against the truth."""
    low, high = row["revenue_kept_low"], row["revenue_kept_high"]
    return {
        f"{name}: true calls saved": saved,
        f"{name}: true revenue kept": kept,
        f"{name}: error in calls": abs(row["calls_saved"] - saved),
        f"{name}: error in revenue": abs((row["revenue_kept"] or np.nan) - kept),
        f"{name}: half-width": (high - low) / 2,
        f"{name}: covered": float(low <= kept <= high),
    }


def filter_trial(auction: str, seed: int) -> dict[str, float]:
    """Fit a filter on one day. On the next, serve it whole, and at 10% of the traffic."""
    market = ExchangeMarket(seed)
    log = read_log(market.day(0).ordinary_log(), features=FEATURES)
    shaper, day = fit(log, auction=auction, cut=CUT), market.day(1)
    live, saved, kept = serve(shaper, day, day.today, traffic=0.1, seed=[seed, 1])
    readout = estimate(live, auction=auction).summary["estimates"][0]
    return {
        **compared(shaper.summary["estimates"][0], saved, kept, "fit"),
        **compared(readout, saved, kept, "10% ramp"),
    }


def refit_trial(auction: str, seed: int) -> dict[str, float]:
    """Ramp a filter with every eligible bidder as a candidate, and refit twice."""
    market, found = ExchangeMarket(seed), {}
    log = read_log(market.day(0).ordinary_log(), features=FEATURES)
    shaper, last_day = fit(log, auction=auction, cut=CUT), market.day(9)
    _, *truth = serve(shaper, last_day, last_day.today, traffic=1, seed=[seed, 9])
    found["filter: true calls saved"], found["filter: true revenue kept"] = truth
    for number, traffic in enumerate((0.1, 0.5), 1):
        day = market.day(number)
        live, *truth = serve(shaper, day, day.eligible, traffic, seed=[seed, number])
        readout = estimate(live, auction=auction).summary["estimates"][0]
        found |= compared(readout, *truth, f"{traffic:.0%} ramp")
        shaper = fit(live, auction=auction, cut=CUT)
        _, *truth = serve(shaper, last_day, last_day.eligible, traffic=1, seed=[seed, 9])
        found |= compared(shaper.summary["estimates"][0], *truth, f"refit {number}")
        found[f"refit {number}: beats the filter"] = truth[1] > found["filter: true revenue kept"]
    return found


def real_ramp(path: str) -> None:
    """Fit on the first half of a log of returned bids, and serve the second through `decide`."""
    log = read_log(path)
    half = log.n_slots // 2
    fitted = fit(log.between(0, half), auction="first_price", cut=CUT)
    print(fitted, end="\n\n")
    later, rows = log.between(half, log.n_slots), []
    with tempfile.TemporaryDirectory() as folder:
        Shaper.save(fitted, folder)
        shaper, whole = Shaper.load(folder, traffic=0.5), Shaper.load(folder)
    calls = revenue = 0.0
    table = np.nan_to_num(later.to_arrays())
    for slot, answers in enumerate(table):
        bids = dict(zip(log.bidder_names, answers, strict=True))
        request = {"auction_id": slot, "segment": log.segment_names[later.segments[slot]]}
        for row in shaper.decide(request, log.bidder_names).rows():
            rows.append(row | {"bid": 0.0 if row["status"] else bids[row["bidder"]]})
        called = whole.decide(request, log.bidder_names).called
        calls, revenue = calls + len(called), revenue + max(map(bids.get, called), default=0)
    print(estimate(read_log(pd.DataFrame(rows).drop(columns="timestamp"))), end="\n\n")
    kept = revenue / table.max(axis=1).sum()
    print(f"The truth: {1 - calls / table.size:.1%} fewer calls, and {kept:.1%} of the revenue.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=("filters", "refits", "real"))
    parser.add_argument("--log", help="the real log")
    parser.add_argument("--trials", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--auctions", nargs="+", choices=AUCTIONS, default=AUCTIONS)
    parser.add_argument("--jobs", type=int, default=1)
    args = parser.parse_args()
    if args.study == "real":
        real_ramp(args.log)
        return
    trial = filter_trial if args.study == "filters" else refit_trial
    seeds = range(args.first_seed, args.first_seed + args.trials)
    for auction in args.auctions:
        with ProcessPoolExecutor(args.jobs) as pool:
            found = 100 * pd.DataFrame(pool.map(partial(trial, auction), seeds)).astype(float)
        print(f"{auction}, {args.trials} trials, in percent or points")
        print(found.describe(percentiles=[0.05, 0.95]).T.round(2).to_string(), flush=True)


if __name__ == "__main__":
    main()
