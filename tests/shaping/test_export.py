"""`export`: the table that a policy leaves, and its score on the later part of the log."""

import csv
import json
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from callout_agents import evaluate, export, record_log
from callout_agents.shaping.simulation import complete_log, match_throttle, throttled
from callout_gym import (
    BidLog,
    CalloutError,
    ContextualMarket,
    ReplayMarket,
    SegmentedMarket,
    read_log,
    write_log,
)

SIMULATED = {"market": SegmentedMarket(n_bidders=10, n_segments=4), "horizon": 1200}


def chances(exported):
    return exported.table.pivot(index="segment", columns="bidder", values="call_probability")


def pairs_market(segments, **keywords):
    """In segment `x` only bidders 0 and 1 bid, and elsewhere only 2 and 3. Nobody else does."""
    bids = np.random.default_rng(0).uniform(1, 2, (len(segments), 5))
    bids *= np.where(np.array(segments)[:, None] == "x", [1, 1, 0, 0, 0], [0, 0, 1, 1, 0])
    log = BidLog.from_arrays(bids, segments=segments)
    return ReplayMarket(read_log(log.to_frame(), **keywords))


@pytest.mark.parametrize("policy", ["planner", "sha"])
def test_the_table_calls_each_segments_own_bidders_and_explores_a_little(policy):
    exported = export(policy, share=0.42, market=pairs_market(["x", "y"] * 400))
    table, scores = chances(exported), exported.scores.set_index("policy")
    assert table.index.tolist() == ["*", "x", "y"]
    assert min(table.loc["x", ["0", "1"]].min(), table.loc["y", ["2", "3"]].min()) > 0.9
    assert table.loc["*"].tolist() == pytest.approx(table.loc[["x", "y"]].mean(), abs=0.02)
    assert table.min(axis=None) >= 0.01
    assert scores.revenue_kept["table"] > 0.9 > 0.3 > scores.revenue_kept["rqt"]


def test_pooled_and_unseen_segments_take_the_default():
    rare = [f"site{number}" for number in range(200)]
    segments = [name for pair in zip(["x"] * 200, rare, strict=True) for name in pair]
    market = pairs_market([*segments, *["x", "new"] * 200], max_segments=3)
    assert market.segment_names == ("(other)", "new", "x")
    exported = export("sha", share=0.42, market=market)
    assert chances(exported).index.tolist() == ["*", "x"]
    assert chances(exported).loc["*", ["2", "3"]].min() > 0.9
    assert exported.scores.revenue_kept[0] > 0.9


def test_the_later_part_has_no_say_in_the_table():
    log = record_log("rqt", share=0.5, limit="total", seed=1, **SIMULATED)
    bids = log.to_arrays()
    changed = np.concatenate([bids[:900], 5 * bids[900:, ::-1]])
    first, second = (
        export(cut=0.4, split=0.75, market=ReplayMarket(BidLog.from_arrays(own, 1, log.segments)))
        for own in (bids, changed)
    )
    pd.testing.assert_frame_equal(first.table, second.table)
    assert (first.summary["earlier_auctions"], first.summary["later_auctions"]) == (900, 300)
    assert first.scores.revenue[0] != second.scores.revenue[0]


def test_on_a_complete_log_the_scores_are_those_of_replaying_the_saved_file(tmp_path):
    market = ReplayMarket(record_log("all", seed=1, **SIMULATED), reserve=0.7)
    rules = {"seeds": 3, "bidder_quota": [2, *[None] * 9], "window": 20}
    exported = export("sha", share=0.2, market=market, **rules)
    exported.save(tmp_path / "table.csv")
    again = evaluate(
        [tmp_path / "table.csv", "rqt"], shares=[0.2, 1], market=market.between(600, 1200), **rules
    ).verdicts.iloc[[1, 0, 2]]
    for name in ("calls_saved", "revenue_kept"):
        assert exported.scores[name].tolist() == pytest.approx(again[name].tolist())


@pytest.fixture(scope="module")
def everyone():
    """Every bid of some contextual traffic, cut into segments by country."""
    log = complete_log(ContextualMarket(n_bidders=8, n_domains=30), 3, 16_000)
    countries = log.features["country"].astype(np.int32)
    return replace(log, segments=countries, segment_names=log.feature_levels["country"])


def true_revenue_kept(exported, everyone, seen):
    """By brute force: toss the table's coins over the bids that the throttle hid as well."""
    bids, today = (np.nan_to_num(log.to_arrays(8000)) for log in (everyone, seen))
    table = chances(exported).loc[list(everyone.segment_names)].to_numpy()[everyone.segments[8000:]]
    coins = np.random.default_rng(0).random((30, *bids.shape))
    return (bids * (coins < table)).max(axis=2).sum(axis=1).mean() / today.max(axis=1).sum()


@pytest.mark.parametrize("method", ["inverse propensity of each bid, with the holdout", "holdout"])
def test_the_score_is_true_where_the_throttle_knew_who_knows_the_user(everyone, method):
    """Filling by segment credits each skipped bidder with the bids of one who knows the user."""
    seen = throttled(everyone, match_throttle(everyone), 0.2, seed=1)
    log = replace(seen, features={}, bidder_features={}, feature_levels={}, auction="first_price")
    log = replace(log, call_probabilities=None) if method == "holdout" else log
    exported = export("sha", cut=0.3, market=ReplayMarket(log))
    truth, row = true_revenue_kept(exported, everyone, seen), exported.summary["estimates"][0]
    assert row["revenue_kept_low"] < truth < row["revenue_kept_high"]
    assert row["revenue_kept"] == pytest.approx(truth, abs=0.04)
    assert exported.scores.revenue_kept[0] == row["revenue_kept"]
    assert (row["method"], exported.summary["assumption"]) == (method, None)
    assert f"by {method}. The auction is first price, as the log" in " ".join(str(exported).split())


def test_without_probabilities_or_a_holdout_it_leads_with_the_assumption(everyone):
    seen = throttled(everyone, match_throttle(everyone), 0, seed=1)
    market = ReplayMarket(replace(seen, call_probabilities=None, auction=None))
    exported = export("sha", cut=0.3, market=market, auction="first_price")
    truth, row = true_revenue_kept(exported, everyone, seen), exported.summary["estimates"][0]
    assert str(exported).startswith("This figure rests on an assumption that the log cannot test")
    assert "log each bidder's call_probability" in " ".join(str(exported).split())
    assert (row["method"], row["revenue_kept_low"]) == ("imputation", None)
    assert row["revenue_kept_at_least"] < truth == pytest.approx(row["revenue_kept"], abs=0.04)
    blind = replace(market.log.between(0, 600), features={}, bidder_features={})
    exported = export("rqt", market=ReplayMarket(blind), auction="first_price")
    assert "imputed from the segment alone" in exported.warnings[0]


def test_an_auction_that_nobody_named_is_announced():
    exported = export("rqt", market=pairs_market(["x"] * 40))
    assert exported.warnings[0].startswith("SECOND PRICE WAS ASSUMED")
    assert "second price, WHICH WAS ASSUMED" in " ".join(str(exported).split())


def test_the_intervals_hold_what_the_table_is_expected_to_do():
    held = []
    for seed in range(20):
        bids = np.random.default_rng(seed).uniform(0, 1, (400, 2))
        market = ReplayMarket(BidLog.from_arrays(bids))
        exported = export("rqt", share=0.5, seeds=[seed], market=market, auction="first_price")
        (p, q), found = exported.table.call_probability, exported.scores.iloc[0]
        # The higher of two uniform bids has a mean of 2/3, and one alone of 1/2.
        kept = (p * q * 2 / 3 + (p + q - 2 * p * q) / 2) / (2 / 3)
        held.append(
            [
                found.revenue_kept_low <= kept <= found.revenue_kept_high,
                found.calls_saved_low <= 1 - (p + q) / 2 <= found.calls_saved_high,
            ]
        )
        assert found.revenue_kept_high - found.revenue_kept_low < 0.25
    assert np.sum(held, axis=0).min() >= 17


@pytest.mark.parametrize("seed", range(12))
def test_a_table_fits_every_limit_on_average_and_keeps_contracts(seed):
    rng = np.random.default_rng(seed)
    limit, share = ["total", "slot", "bidder"][seed % 3], rng.choice([0.2, 0.3, 0.6])
    rules = {"always_call": [9]} if seed % 2 and limit != "bidder" else {}
    if limit != "bidder":
        rules["bidder_quota"] = [0, 2, *[None] * 8]
    log = record_log("all", seed=seed, **SIMULATED | {"horizon": 400})
    policy = str(rng.choice(["sha", "top_bidders", "rqt"]))
    market = ReplayMarket(log)
    table = chances(
        export(policy, share=share, limit=limit, floor=0.05, window=20, market=market, **rules)
    )
    by_bidder = np.bincount(log.segments[:200]) / 200 @ table[1:].to_numpy()
    used = {"total": by_bidder.mean(), "slot": table.mean(axis=1).max(), "bidder": by_bidder.max()}
    assert 0.85 * share < used[limit] < share + 1e-4
    assert table.iloc[:, 1:].min(axis=None) >= 0.05
    if "bidder_quota" in rules:
        assert (table["0"].max(), by_bidder[1] < 0.1001) == (0, True)
    if "always_call" in rules:
        assert table["9"].min() == 1


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"market": "small"}, "needs a log"),
        ({"share": 0.5, "cut": 0.5}, "Give one of them"),
        ({"split": 0.999}, "leaves one part of the log's 40 auctions empty"),
        ({"split": 50}, "split must be"),
        ({"share": 0.1, "floor": 0.2}, "Lower the floor"),
        ({"share": 0.1, "always_call": [0, 1]}, "smallest share that fits is 0.4"),
        ({"horizon": 41}, "only 40 slots"),
        ({"shares": [0.5]}, "Unknown environment keyword 'shares'"),
        ({"policy": lambda settings, seed: lambda obs, info: 1 / 0}, "failed: ZeroDivisionError"),
    ],
)
def test_bad_arguments(keywords, words):
    with pytest.raises(CalloutError, match=words):
        export(**{"policy": "rqt", "market": pairs_market(["x"] * 40)} | keywords)


def test_a_log_without_revenue_or_intervals_still_gets_a_table():
    exported = export("rqt", market=ReplayMarket(BidLog.from_arrays(np.zeros((2, 2)))))
    assert exported.table.segment.tolist() == ["*", "*"]
    assert math.isnan(exported.scores.revenue_kept[0])
    assert "cannot be scored" in str(exported)
    assert any("gives no intervals" in warning for warning in exported.warnings)


def test_the_command_writes_a_plain_csv_and_prints_what_python_does(callout):
    write_log(record_log("all", **SIMULATED), "log.csv")
    status, out, err = callout("export", "--log", "log.csv", "--cut", "0.6", "--out", "out")
    exported = export(cut=0.6, market=ReplayMarket(read_log("log.csv")))
    header, *rows = csv.reader(Path("out/call_table.csv").read_text().splitlines())
    assert (status, out, header) == (0, f"{exported}\n", ["segment", "bidder", "call_probability"])
    assert [[*row[:2], float(row[2])] for row in rows] == exported.table.to_numpy().tolist()
    assert exported.scores.calls_saved[0] == pytest.approx(0.6, abs=0.03)
    assert f"keeps {exported.scores.revenue_kept[0]:.1%} of the revenue" in out
    assert "Wrote out/call_table.csv, with 50 rows" in err.replace("\\", "/")


def test_quotas_alone_are_the_only_limit(callout):
    write_log(pairs_market(["x"] * 200).log, "log.csv")
    Path("quotas.csv").write_text("bidder,quota\n4,3\n")
    flags = "--log log.csv --policy rqt --quotas quotas.csv --window 10 --limit bidder --json"
    assert json.loads(callout("export", *flags.split())[1])["share"] == 1
    table = pd.read_csv("call_table.csv").call_probability
    assert table.tolist() == pytest.approx([1, 1, 1, 1, 0.3] * 2, abs=0.06)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--out log.csv", "would overwrite log.csv"),
        ("--out table.json", "must end in .csv"),
        ("--out log.csv/table.csv", "is a file, not a folder"),
        ("--policy plannr", "Did you mean 'planner'"),
        ("--share 0.5 --cut 0.5", "not allowed with"),
    ],
)
def test_a_refused_command_leaves_every_file_as_it_was(callout, flags, words):
    write_log(pairs_market(["x"] * 40).log, "log.csv")
    Path("call_table.csv").write_text("segment,bidder,call_probability\n*,0,1\n")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    status, _, message = callout("export", "--log", "log.csv", *flags.split())
    assert (status, {path: path.read_bytes() for path in Path().iterdir()}) == (2, before)
    assert words in message
