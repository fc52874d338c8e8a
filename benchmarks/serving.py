"""Whether a served shaper keeps its quotas, and holds up over ten refits.

    python benchmarks/serving.py [--only quotas loop exploration] [--seed 100] [--redraws 50]
    python benchmarks/serving.py --log DIR

In the loop, a round is 40,000 auctions of the default contextual market, which drifts. Each fit
sees only the log of the round before. The strongest bidder joins in round 4. The second strongest
makes a fiftieth of its bids until round 7. The defaults of `fit` were chosen on seeds below 10.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from callout_agents import Shaper, estimate, fit
from callout_agents.estimators.expected_revenue import RankedBids, expected_payments
from callout_agents.evaluation.throttling import throttled
from callout_agents.serving.calls import Calls
from callout_agents.serving.shaper import model_of
from callout_agents.shaping.simulation import complete_log, match_throttle
from callout_agents.shaping.target_policies import TargetPolicy
from callout_gym import BidLog, ContextualMarket, Draws, read_log
from callout_gym.logs.schema import Status

MARKET = ContextualMarket()
NAMES = [f"dsp{number:02}" for number in range(1, 26)]
ROUND, ROUNDS, JOINS, IMPROVES = 40_000, 10, 4, 7
SHARE = 0.49  # the rest of a half is for calling a new bidder on every auction
EXPLORATIONS = [(0, 0), (0.01, 0.01), (0.02, 0.02), (0.05, 0.02), (0.1, 0.05)]


class World(NamedTuple):
    rounds: list[BidLog]  # with every bid; the first is for today's throttle
    joiner: int
    improver: int


class Round(NamedTuple):
    everyone: BidLog
    shaper: Shaper
    probabilities: np.ndarray
    live: BidLog


def table(*names):
    print(f"| {' | '.join(names)} |\n|{' --- |' * len(names)}")


def row(*cells):
    print(f"| {' | '.join(cells)} |", flush=True)


def requests_of(log):
    """Each auction of a log, as the arguments of `decide`."""
    columns = {"auction_id": log.auction_ids.tolist(), "floor": log.reserves.tolist()}
    columns["timestamp"] = (log.timestamps // 10**6).tolist()
    for name in ("country", "device", "size", "domain"):
        columns[name] = np.array(log.feature_levels[name])[log.features[name].astype(int)].tolist()
    names = np.array(log.bidder_names, object)[log.bidders].tolist()
    matched = log.bidder_features["user_matched"].astype(int).tolist()
    for slot, values in enumerate(zip(*columns.values(), strict=True)):
        rows = range(log.offsets[slot], log.offsets[slot + 1])
        bidders = {names[at]: {"user_matched": matched[at]} for at in rows}
        yield dict(zip(columns, values, strict=True)), bidders


def first_shaper(seed, count=200_000, auction="first_price", **keywords):
    everyone = complete_log(MARKET, seed, count + 6000)
    earlier = everyone.between(0, count)
    log = throttled(earlier, match_throttle(earlier), 0.05, seed)
    shaper = fit(log, auction=auction, share=0.3, **keywords)
    return shaper, everyone.between(count, everyone.n_slots)


def quotas(args):
    """Three days of a wave of ±80%, with bursts that hold a fifth of the requests."""
    quota, hour, count = 200, 3_600_000, 60_000
    shaper, later = first_shaper(args.seed, ROUND, quotas=dict.fromkeys(NAMES, quota), window="1h")
    generator, requests = np.random.default_rng(args.seed), list(requests_of(later))
    clock = np.arange(0, 72 * hour, 1000)
    wave = 1 + 0.8 * np.sin(2 * np.pi * clock / (24 * hour))
    times = generator.choice(clock, count, p=wave / wave.sum()) + generator.integers(
        1000, size=count
    )
    bursts = generator.choice(times[:12], count // 5)
    times[: count // 5] = bursts + generator.exponential(60_000, count // 5)
    table(
        "Requests are late by up to", "Wanted in the fullest hour", "Made", "Hours over the quota"
    )
    for name, lateness in {"nothing": 0, "two hours": 2 * hour}.items():
        fresh, made = Shaper(model_of(shaper)), defaultdict(list)
        arrivals = times[np.argsort(times + generator.uniform(0, lateness, count))].tolist()
        for number, moment in enumerate(arrivals):
            request, bidders = requests[number % len(requests)]
            request = request | {"auction_id": number, "timestamp": 1_767_225_600_000 + moment}
            for bidder in fresh.decide(request, bidders).called:
                made[bidder].append(moment)
        counts = np.concatenate([in_windows(moments, hour) for moments in made.values()])
        rates = shaper.call_probabilities(later.to_frame()).reshape(later.n_slots, -1).mean(axis=0)
        wanted = in_windows(times, hour).max() * (
            shaper.holdout + (1 - shaper.holdout) * rates.max()
        )
        row(name, f"about {wanted:.0f}", f"{counts.max()} of {quota}", f"{np.sum(counts > quota)}")


def in_windows(moments, length):
    """How many of the moments lie in the window that begins with each."""
    moments = np.sort(moments)
    return np.searchsorted(moments, moments + length) - np.arange(len(moments))


def payments(log, probabilities, holdout=0.0):
    """The exact expected spend on each row of a complete log."""
    ranked, spend = RankedBids.from_log(log), np.zeros(len(log.bids))
    for share, calls in (
        (1 - holdout, probabilities[ranked.rows]),
        (holdout, np.ones(len(ranked.rows))),
    ):
        spend[ranked.rows] += share * expected_payments(ranked, calls, True)
    return spend


def world_of(seed):
    whole, rounds = complete_log(MARKET, seed, ROUND * (ROUNDS + 1)), []
    spend = np.bincount(whole.bidders, payments(whole, np.ones(len(whole.bids))))
    joiner, improver = np.argsort(-spend)[:2]
    for number in range(ROUNDS + 1):
        log = whole.between(number * ROUND, (number + 1) * ROUND)
        if number < IMPROVES:
            lost = (log.bidders == improver) & (Draws(number).uniform("idle", len(log.bids)) > 0.02)
            statuses = np.where(lost, Status.NO_BID, log.statuses).astype(np.uint8)
            log = replace(log, bids=log.bids * ~lost, statuses=statuses)
        rounds.append(log.keeping(log.bidders != joiner) if number < JOINS else log)
    return World(rounds, joiner, improver)


def served(shaper, everyone):
    """The log of a server that calls `decide`, adds the bids, and logs the rows."""
    frames = []
    for start in range(0, everyone.n_slots, 2000):
        part = everyone.between(start, start + 2000)
        rows = [one for request in requests_of(part) for one in shaper.decide(*request).rows()]
        frame = pd.DataFrame(rows)
        frames.append(frame.assign(bid=np.where(frame["status"].isna(), part.bids, 0.0)))
    return read_log(pd.concat(frames), features=shaper.features)


def play(world, seed, share, numbers, through_decide=False, **exploration):
    """Yield each round. Without quotas, tossing the coins in bulk is the same as `decide`."""
    before = world.rounds[numbers[0] - 1]
    live = throttled(before, match_throttle(before), 0.05, seed)
    for number in numbers:
        everyone = world.rounds[number]
        shaper = fit(live, auction="first_price", share=share, **exploration)
        model = model_of(shaper)
        probabilities = model.probabilities(model.bid_model.encoding.encode(everyone))
        if through_decide:
            live = served(shaper, everyone)
        else:
            live = replace(
                throttled(everyone, probabilities, shaper.holdout, 100 * seed + number),
                called_today=np.ones(len(probabilities), bool),
                shaped=np.ones(everyone.n_slots, bool),
                shaped_probabilities=np.ones(everyone.n_slots),
            )
        yield Round(everyone, shaper, probabilities, live)


def outcomes(world, played):
    """The calls made, the revenue earned, that of everyone, and the two bidders' spend kept."""
    log, live = played.everyone, played.live
    every = payments(log, np.ones(len(log.bids)))
    spend = payments(log, played.probabilities, played.shaper.holdout)
    kept = [
        spend[log.bidders == bidder].sum() / (every[log.bidders == bidder].sum() or np.nan)
        for bidder in (world.joiner, world.improver)
    ]
    earned = payments(live, np.ones(len(live.bids))).sum()
    return live.n_calls / len(log.bids), earned, every.sum(), *kept


OUTCOMES = ("Calls", "Revenue kept", "Worst round", "The joiner's spend", "The improver's spend")


def summed_up(found):
    calls, earned, every = np.array(found).T[:3]
    return (
        f"{calls.mean():.1%}",
        f"{earned.sum() / every.sum():.2%}",
        f"{np.min(earned / every):.2%}",
    )


def change(found, column, refit):
    """A bidder's spend kept in the round of its change, and in the next, after one refit."""
    return f"{found[refit - 1][column]:.0%}, then {found[refit][column]:.0%}"


def readouts(played, earlier, redraws):
    """Toss a round's coins again and again, and yield each interval with its truth.

    Rows without a bid add nothing, and are left out.
    """
    has_bid, holdout = played.everyone.bids > 0, played.shaper.holdout
    log, probabilities = played.everyone.keeping(has_bid), played.probabilities[has_bid]
    log = replace(log, features={}, bidder_features={})
    model = model_of(earlier)
    older = model.probabilities(model.bid_model.encoding.encode(played.everyone))[has_bid]
    policies = {"logged": "logged"}
    for name, of in {"new": probabilities, "old": older}.items():
        policies[name] = TargetPolicy(lambda *_, of=of: lambda block: [Calls(of, holdout)])
    every = payments(log, np.ones(len(probabilities)))
    new, old = (payments(log, of, holdout) for of in (probabilities, older))
    quarters = log.row_slots() * 4 // log.n_slots
    by_period = np.bincount(quarters, new) / np.bincount(quarters, every)
    by_bidder = np.bincount(log.bidders, new) / np.maximum(np.bincount(log.bidders, every), 1e-9)
    for seed in redraws:
        summary = estimate(
            throttled(log, probabilities, holdout, seed), policies, auction="first_price"
        )
        found = summary.summary
        yield "Revenue kept", found["estimates"][0], "revenue_kept", new.sum() / every.sum()
        for period, truth in zip(found["periods"], by_period, strict=True):
            yield "The same in a quarter of the round", period, "revenue_kept", truth
        for bidder in found["bidders"]:
            truth = by_bidder[log.bidder_names.index(bidder["bidder"])]
            yield "A bidder's spend", bidder, "spend_kept", truth
        if earlier is not played.shaper:
            gain = 1 - old.sum() / new.sum()
            yield (
                "The gain on the shaper before",
                found["comparisons"][0],
                "revenue_difference",
                gain,
            )


def loop(args):
    intervals = defaultdict(list)
    table("Seed", *OUTCOMES)
    for seed in range(args.seed, args.seed + args.seeds):
        world, found, earlier = world_of(seed), [], None
        through_decide = seed == args.seed and not args.in_bulk
        for number, played in enumerate(
            play(world, seed, args.share, range(1, ROUNDS + 1), through_decide)
        ):
            found.append(outcomes(world, played))
            first = 10**4 * (100 * seed + number)
            redraws = range(first, first + args.redraws)
            for name, of, key, truth in readouts(played, earlier or played.shaper, redraws):
                intervals[name].append([truth, *(of[key + end] for end in ("", "_low", "_high"))])
            earlier = played.shaper
        row(
            f"{seed}{', through `decide`' * through_decide}",
            *summed_up(found),
            change(found, -2, JOINS),
            change(found, -1, IMPROVES),
        )
    print()
    table("Readout", "Intervals", "Bias, points", "Half-width, points", "Covered")
    for name, found in intervals.items():
        found = np.array(found, float)
        truth, value, low, high = 100 * found[~np.isnan(found).any(axis=1)].T
        covered = np.mean((low - 1e-9 <= truth) & (truth <= high + 1e-9))
        figures = f"{np.mean(value - truth):+.3f}", f"{np.median(high - low) / 2:.2f}"
        row(name, f"{len(truth):,}", *figures, f"{covered:.1%}")


def exploration(args):
    """The four rounds that end with the one after the bidder improves."""
    world, numbers = world_of(args.seed), range(IMPROVES - 2, IMPROVES + 2)
    table("Holdout", "Floor", *OUTCOMES[:3], OUTCOMES[4], "The readout's half-width, points")
    for holdout, floor in EXPLORATIONS:
        found, widths = [], []
        for played in play(world, args.seed, args.share, numbers, holdout=holdout, floor=floor):
            found.append(outcomes(world, played))
            if holdout:
                readout = estimate(played.live, auction="first_price")
                widths += [readout.summary["traffic"]["half_width"]]
        width = f"{100 * np.median(widths):.2f}" if widths else "no interval"
        row(
            f"{holdout:.0%}",
            f"{floor:.0%}",
            *summed_up(found),
            change(found, -1, len(found) - 1),
            width,
        )


def memory(args):
    """The whole command, on a log that `large_log.py --keep DIR` wrote."""
    features = ["country", "device", "domain", "user_matched"]
    first = read_log(min(args.log.glob("*.parquet")), features=features)
    with tempfile.TemporaryDirectory() as folder:
        Shaper.save(fit(first.between(0, ROUND), auction="first_price", share=0.5), folder)
        del first
        command = [sys.executable, "-m", "callout_agents", "estimate", "--log", args.log, "--json"]
        found = json.loads(subprocess.check_output([*command, "--policies", "logged", folder]))
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    table("Auctions", "CPU seconds", "Peak GB")
    row(f"{found['auctions']:,}", f"{usage.ru_utime + usage.ru_stime:.0f}", f"{peak:.2f}")


def main():
    parts = {part.__name__: part for part in (quotas, loop, exploration)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--seed", type=int, default=100)
    parser.add_argument("--seeds", type=int, default=2, help="how many the loop runs on")
    parser.add_argument("--redraws", type=int, default=50, help="of the coins of each round")
    parser.add_argument("--share", type=float, default=SHARE, help="of calling everyone")
    parser.add_argument("--in-bulk", action="store_true", help="never serve through decide")
    parser.add_argument("--log", type=Path, metavar="DIR", help="only measure estimate's memory")
    args = parser.parse_args()
    for part in [memory] if args.log else map(parts.get, args.only):
        part(args)
        print()


if __name__ == "__main__":
    main()
