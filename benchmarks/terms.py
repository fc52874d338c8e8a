"""The shaper on an exchange's own terms, against a regression, and under weekly refreshes.

    python benchmarks/terms.py {rivals,net,sampled,outage,refreshes,quotas} [--trials 3]

Each trial is a new market with several impressions a request, resellers, deals and take rates. A
shaper learns from a day of 100,000 requests, and serves the next through `decide`. Seeds under 100
were used in development, and none of them is reported.
"""

import argparse
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import lightgbm
import numpy as np
import pandas as pd
from exchange_market import BIDDERS, FEATURES, Day, ExchangeMarket, outcome, serve

from callout_agents import Shaper, estimate, fit
from callout_gym import CalloutError, read_log

CUTS = (0.4, 0.6)
NO_EXPLORING = {"holdout": 0, "floor": 0}


def judged(market, log, day, auction, **aim) -> dict[str, float]:
    """Fit, serve, and compare what was stated with the truth."""
    terms = pd.DataFrame({"bidder": BIDDERS, "take_rate": market.take_rates})
    log = read_log(log, features=FEATURES)
    shaper = fit(log, auction=auction, terms=terms, **NO_EXPLORING, **aim)
    truth = outcome(day, serve(shaper, day), auction, market.take_rates)
    row = shaper.summary["estimates"][0]
    stated = (row["calls_saved"], row["revenue_kept"], row["net_revenue_kept"])
    errors = zip(truth, np.array(stated, float), strict=True)
    return truth | {f"error in {name}": abs(figure - truth[name]) for name, figure in errors}


def baseline_scores(log: pd.DataFrame, day: Day, auction: str, rule: str) -> np.ndarray:
    """Each call's score, summed over its impressions, by the regression or by the bid rate."""
    bids = log["bid"].fillna(0)
    ranks = bids.groupby([log["auction_id"], log["ad_unit"]]).rank("first", ascending=False)
    prices = bids
    if auction == "second_price":
        seconds = bids.where(ranks == 2).groupby([log["auction_id"], log["ad_unit"]])
        prices = np.fmax(seconds.transform("max"), log["floor"]) * (bids > 0)
    targets = {"tweedie": np.where(ranks == 1, prices, 0.15 * bids), "binary": bids > 0}
    inputs = [*FEATURES, "floor", "bidder"]
    data = lightgbm.Dataset(log[inputs], targets[rule], weight=log.get("weight"))
    model = lightgbm.train({"objective": rule, "verbose": -1, "num_threads": 1}, data)
    scores = np.zeros(day.today.shape)
    scores[day.today] = model.predict(day.rows(day.today)[inputs], num_threads=1)
    sums = np.add.reduceat(scores, np.flatnonzero(day.is_first))
    return np.where(day.deals, np.inf, sums[np.cumsum(day.is_first) - 1])


def loss_at(scores: np.ndarray, day: Day, auction: str, saved: float) -> float:
    """The revenue lost by the one threshold that saves exactly so many calls."""
    threshold = np.quantile(scores[day.is_first][day.today[day.is_first]], saved)
    kept = day.revenue(day.today & (scores > threshold), auction)
    return 1 - kept / day.revenue(day.today, auction)


def against_baselines(market, log, auction) -> dict[str, float]:
    day = market.day(1)
    rules = {"the regression": "tweedie", "the bid rate": "binary"}
    scores = {name: baseline_scores(log, day, auction, rule) for name, rule in rules.items()}
    found = {}
    for cut in CUTS:
        figures = judged(market, log, day, auction, cut=cut)
        for name, of in scores.items():
            loss = loss_at(of, day, auction, figures["saved"])
            figures[f"gross of {name}"] = 1 - loss
            figures[f"loss against {name}"] = (1 - figures["gross"]) / loss
        found |= {f"{cut:.0%}: {name}": figure for name, figure in figures.items()}
    return found


def rivals(market: ExchangeMarket, auction: str) -> dict[str, float]:
    return against_baselines(market, market.day(0).ordinary_log(), auction)


def sampled(market: ExchangeMarket, auction: str) -> dict[str, float]:
    """Every bid is logged, and one no-bid in twenty."""
    log = market.day(0).ordinary_log()
    log["weight"] = np.where(log["bid"] > 0, 1, 20)
    is_kept = np.random.default_rng(market.seed).random(len(log)) * log["weight"] < 1
    return against_baselines(market, log[is_kept], auction)


def net(market: ExchangeMarket, auction: str) -> dict[str, float]:
    log = market.day(0).ordinary_log()
    return {
        f"for {objective}: {name}": figure
        for objective in ("gross", "net")
        for name, figure in judged(
            market, log, market.day(1), auction, cut=0.4, objective=objective
        ).items()
    }


def by_spend(day: Day) -> list[int]:
    """The bidders' numbers, the largest first."""
    bids = day.bids * day.today
    return np.argsort(-np.bincount(bids.argmax(axis=1), bids.max(axis=1))).tolist()


def outage(market: ExchangeMarket, auction: str) -> dict[str, float]:
    """The largest bidder is down for the last half of the log's requests."""
    healthy = market.day(0)
    hour = healthy.requests["timestamp"].median() / 3_600_000 % 24
    faulty = market.day(0, down={by_spend(healthy)[0]: hour})
    before, after = (
        judged(market, day.ordinary_log(), market.day(1), auction, cut=0.4)
        for day in (healthy, faulty)
    )
    return after | {"of a healthy fit's revenue": after["gross"] / before["gross"]}


def refreshes(market: ExchangeMarket, auction: str) -> dict[str, float]:
    """Ten days, each fitted from the shaper and the live log of the day before.

    The fourth largest bidder is new on day 4. In one of two loops, a large bidder is down for part
    of days 2, 5 and 8. Each shaper is judged on the next day as it would be without an outage.
    """
    first, second, third, new = by_spend(market.day(0))[:4]
    outages = {2: {first: 14}, 5: {second: 8}, 8: {third: 16, first: 20}}

    def day_of(number: int, down: dict | None = None) -> Day:
        day = market.day(number, 50_000, down)
        day.today[:, new] &= number >= 4
        day.deals[:, new] &= number >= 4
        return day

    loops = []
    n_refused = 0
    for faults in ({}, outages):
        shaper = fit(
            read_log(day_of(0).ordinary_log(), features=FEATURES), auction=auction, cut=0.4
        )
        days = []
        for number in range(1, 12):
            rows = []
            called = serve(shaper, day_of(number, faults.get(number)), rows)
            days.append(outcome(day_of(number), called, auction, market.take_rates))
            try:
                if number < 11:
                    shaper = fit(read_log(pd.DataFrame(rows), features=FEATURES), previous=shaper)
            except CalloutError:
                n_refused += 1
        loops.append(pd.DataFrame(days))
    healthy, faulty = loops
    return {
        "worst day against the healthy loop": (faulty["gross"] / healthy["gross"]).min(),
        "least gross": faulty["gross"].min(),
        "least saved": faulty["saved"].min(),
        "most saved": faulty["saved"].max(),
        "last saved": faulty["saved"].iloc[-1],
        "refreshes refused": n_refused / 20,
    }


def quotas(market: ExchangeMarket, auction: str) -> dict[str, float]:
    """The largest bidder may get 60 calls in ten minutes, and the second largest is paused."""
    earlier, day = market.day(0), market.day(1)
    capped, paused = by_spend(earlier)[:2]
    limits = {str(BIDDERS[capped]): 60, str(BIDDERS[paused]): 0}
    log = read_log(earlier.ordinary_log(), features=FEATURES)
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        fit(log, auction=auction, cut=0.4, quotas=limits, window="10m").save(folder)
        called = serve(Shaper.load(folder), day, rows)
    live = pd.DataFrame(rows)
    summary = estimate(read_log(live, features=FEATURES)).summary
    readout = summary["unpaced"] or summary["estimates"][0]
    day.today[:, paused] = day.deals[:, paused]  # no log shows the rest of its bids
    truth = outcome(day, called, auction, market.take_rates)
    is_call = called[:, capped] & day.is_first
    times = day.requests["timestamp"].to_numpy()[is_call]
    in_window = np.arange(1, len(times) + 1) - np.searchsorted(times, times - 600_000, "right")
    low, high = np.array([readout["revenue_kept_low"], readout["revenue_kept_high"]], float)
    return truth | {
        "must_call made": called[day.deals].mean(),
        "fullest window with a chosen call": in_window[~day.deals[is_call, capped]].max() / 60,
        "chosen calls to the paused": (called & ~day.deals)[:, paused].mean(),
        "holdout": live.groupby("auction_id")["holdout"].first().mean(),
        "error in saved": abs(readout["calls_saved"] - truth["saved"]),
        "readout, low": low,
        "readout, high": high,
        "readout covers": low <= truth["gross"] <= high,
    }


def trial(study, auction: str, seed: int) -> dict[str, float]:
    return study(ExchangeMarket(seed, several_units=True), auction)


def main() -> None:
    studies = {one.__name__: one for one in (rivals, net, sampled, outage, refreshes, quotas)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="+", choices=studies)
    parser.add_argument("--trials", type=int, default=3)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--auctions", nargs="+", default=["first_price", "second_price"])
    parser.add_argument("--jobs", type=int, default=1)
    args = parser.parse_args()
    seeds = range(args.first_seed, args.first_seed + args.trials)
    for name in args.studies:
        for auction in args.auctions:
            with ProcessPoolExecutor(args.jobs) as pool:
                trials = pool.map(partial(trial, studies[name], auction), seeds)
                found = 100 * pd.DataFrame(trials).astype(float)
            print(f"{name}, {auction}, {args.trials} trials, in percent or points")
            table = found.describe().loc[["count", "mean", "min", "max"]]
            print(table.T.round(2).to_string(), flush=True)


if __name__ == "__main__":
    main()
