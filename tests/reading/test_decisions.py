"""From a log file to an answer, through `callout evaluate`."""

import csv
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import oracle
from callout_agents import evaluate, record_log
from callout_agents.evaluation.savings import savings_rows
from callout_gym import BidLog, ReplayMarket, SegmentedMarket, read_log, write_log

SLOTS, PER_SECOND = 600, 20
NAMES = ["=rich", "+rival", "-c", "@d", "e"]


@pytest.fixture
def bids():
    """Two bidders bring all the revenue. Each bidder is called on four slots in five."""
    rng = np.random.default_rng(0)
    table = np.zeros((SLOTS, 5))
    table[:, :2] = rng.uniform(1, 2, (SLOTS, 2))
    table[np.arange(SLOTS), rng.integers(5, size=SLOTS)] = np.nan
    return table


@pytest.fixture
def run(callout, bids):
    """Evaluate the log, and return the summary, the calls to each bidder and what was printed."""

    def run(flags, table=bids):
        times = 1_700_000_000 * 10**9 + np.arange(SLOTS) * (10**9 // PER_SECOND)
        log = BidLog.from_arrays(table, bidder_names=NAMES)
        write_log(replace(log, timestamps=times, auction="second_price"), "a.csv", overwrite=True)
        missing = ["--missing", "matched"] * (table is bids)  # its throttle is random
        status, out, err = callout("evaluate", "--log", "a.csv", *missing, *flags.split())
        if status:
            return status, err
        bidders = pd.read_csv("results/bidders.csv")
        calls = bidders.set_index(["policy", bidders.bidder.str.lstrip("'")]).calls.sort_index()
        printed = " ".join((out + err).split())
        return json.loads(Path("results/summary.json").read_text()), calls, printed

    return run


@pytest.fixture(autouse=True)
def without_plots(monkeypatch):
    monkeypatch.setattr("callout_agents.report.evaluation_page", lambda summary: "")


def by_policy(summary):
    return {row["policy"]: row for row in summary["verdicts"]}


def test_logged_is_the_status_quo_and_a_cut_is_taken_from_it(run, bids):
    summary, calls, printed = run("--policies logged rqt top_bidders --cut 0.5")
    rows = by_policy(summary)
    today = sum(
        oracle.revenue(dict(enumerate(np.nan_to_num(own))), 0, "second_price") for own in bids
    )
    assert rows["logged"]["revenue"] == pytest.approx(today)
    assert calls["logged"][NAMES].tolist() == (~np.isnan(bids)).sum(axis=0).tolist()
    assert rows["logged"]["filled_share"] == 0
    for name in ("rqt", "top_bidders"):
        assert (rows[name]["share"], rows[name]["calls_saved"]) == (0.4, 0.5)
        assert rows[name]["revenue_kept"] == pytest.approx(rows[name]["revenue"] / today)
    # Both of the pair were recorded on three slots in five, and now they meet on nearly all.
    assert rows["top_bidders"]["revenue_kept"] == pytest.approx(5 / 3, rel=0.1)
    assert rows["top_bidders"]["filled_share"] == pytest.approx(2 / 5, abs=0.05)
    assert "Against the logged calls, top_bidders at a share of 40% makes 50% fewer" in printed
    assert "rests on bids filled in by 'matched'" in printed
    assert f"off by {summary['filling']['check']['relative_error']:+.1%}" in printed


def test_without_a_record_of_calls_today_is_calling_everyone(run, bids):
    summary, _, printed = run("--policies rqt --cut 0.4 --missing matched", np.nan_to_num(bids))
    assert summary["reference"]["calls"] == 5 * SLOTS
    assert (summary["verdicts"][0]["calls"], summary["filling"]) == (3 * SLOTS, None)
    assert "Warning" not in printed
    assert run("--policies logged", np.nan_to_num(bids))[0] == 2


def test_the_answer_is_the_fewest_calls_that_are_shown_to_keep_the_revenue(run):
    summary, _, printed = run("--policies rqt top_bidders --feedback full --details")
    assert summary["settings"]["shares"] == pytest.approx(np.arange(1, 11) * 0.08)
    found = {(row["policy"], row["target"]): row["share"] for row in summary["savings"]}
    # At 0.32 the second of the pair is called on three slots in five: too close to today to show.
    assert found["top_bidders", 0.99] == 0.4
    assert found["rqt", 0.95] is None
    assert "50% fewer (share 40%)" in printed
    assert "For rqt, a saving is not shown by this log." in printed


def test_the_lower_bound_decides_and_not_the_estimate():
    def row(share, low):
        kept = {"revenue_kept": 1.0, "revenue_kept_low": low}
        calls = {"calls": 100 * share, "calls_saved": 1 - share, "limit_spent": 1}
        return {"policy": "p", "share": share, **kept, **calls}

    rows = savings_rows([row(1, 1), row(0.6, 0.98), row(0.4, 0.95), row(0.2, 0.94), row(0.1, None)])
    assert [(own["target"], own["share"]) for own in rows] == [(0.95, 0.4), (0.99, None)]


def test_contracts_bind_every_policy_and_count_towards_the_limit(run):
    summary, calls, _ = run("--policies all rqt gra sha --shares 0.4 --always-call E")
    for name, row in by_policy(summary).items():
        assert calls[name, "e"] == SLOTS
        assert row["calls"] <= 2 * SLOTS
    status, message = run("--policies rqt --shares 0.3 --always-call e @d")
    assert status == 2
    assert "smallest share that fits is 0.4" in message


@pytest.mark.parametrize(
    ("flags", "quota", "expected"),
    [
        ("--window 1s", 5, 5 * SLOTS / PER_SECOND),
        ("--window 2s", 5, 5 * SLOTS / PER_SECOND),
        ("--window 1s --sampling-rate 0.01", 500, 5 * SLOTS / PER_SECOND),
        ("--window 100 --sampling-rate 0.01", 5, 5 * SLOTS / 100),
    ],
)
def test_quotas_hold_for_each_window_of_the_real_traffic(run, save, flags, quota, expected):
    save(f"bidder,{'quota' if '--window 100' in flags else 'qps'}\ne,{quota}\n@d,0\n", "quotas.csv")
    _, calls, printed = run(f"--policies all --shares 1 --quotas quotas.csv {flags}")
    assert calls["all"][NAMES].tolist() == [SLOTS, SLOTS, SLOTS, 0, expected]
    assert ("is a 1% sample" in printed) == ("--sampling-rate" in flags)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--quotas quotas.csv", "as in --window 1s"),
        ("--quotas quotas.csv --window 1s --sampling-rate 0.1", "'e' is 0.5 calls per window"),
        ("--quotas quotas.csv --window 1s --always-call e", "at least 20, but it is 5"),
        ("--always-call f", "Unknown bidder 'f'"),
        ("--window soon", "such as '500ms'"),
        ("--cut 40", "cut must be"),
    ],
)
def test_bad_limits(run, save, flags, words):
    save("bidder,qps\ne,5\n", "quotas.csv")
    status, message = run(f"--policies rqt {flags}")
    assert status == 2
    assert words in message


@pytest.mark.parametrize("flag", ["--sampling-rate 0.1", "--decimal comma", "--assume-all-bid"])
def test_a_flag_about_a_log_is_not_ignored_without_one(callout, flag):
    status, _, message = callout("evaluate", *flag.split())
    assert status == 2
    assert f"{flag.split()[0]} is about a log" in message


def test_each_way_of_filling_owns_up_to_its_assumption(run, bids):
    assert "understates revenue" in run("--policies rqt --shares 0.5 --missing no_bid")[2]
    only_bids, flags = bids + 1, "--policies rqt --shares 0.5 --missing resample"
    assert "--assume-all-bid" in run(flags, only_bids)[1]
    assert "every call brings a bid" in run(f"{flags} --assume-all-bid", only_bids)[2]


@pytest.mark.parametrize(("method", "poor"), [("matched", False), ("resample", True)])
def test_the_check_says_when_filling_does_poorly(method, poor):
    market = SegmentedMarket(n_segments=2, common_sd=1, population_seed=0)
    log = record_log("rqt", share=0.4, limit="total", market=market, horizon=6000)
    results = evaluate(["rqt"], shares=[0.1], market=ReplayMarket(log, method))
    assert any("does poorly" in warning for warning in results.warnings) == poor


def test_no_cell_of_any_file_is_a_formula(run, callout):
    run("--policies rqt --shares 0.5")
    callout("fit", "--log", "a.csv", "--cut", 0.5)
    callout("export", "--shaper", "shaper", "--out", "=table.csv")
    run("--policies =table.csv --shares 0.5")
    for path in ("a.csv", "=table.csv", "results/runs.csv", "results/bidders.csv"):
        cells = {cell for row in csv.reader(Path(path).read_text().splitlines()) for cell in row}
        assert cells & {"'=rich", "'=table.csv"}
        assert not any(cell.startswith(tuple("=+-@")) for cell in cells)


def test_intervals_hold_the_luck_of_a_policy_that_keeps_to_its_first_choice():
    def loyal(settings, seed):
        return lambda obs, info: np.arange(2) == seed % 2

    market = ReplayMarket(BidLog.from_arrays(np.tile([1.0, 3.0], (40, 1))))
    rules = {"market": market, "shares": [0.5], "auction": "first_price"}
    assert any("With one seed" in own for own in evaluate([loyal], **rules).warnings)
    row = evaluate([loyal], seeds=10, **rules).verdicts.iloc[0]
    # Every block is alike, which leaves Student's interval of five runs of 40 and five of 120.
    margin = 2.2622 * np.std([40, 120] * 5, ddof=1) / 10**0.5
    assert [row.revenue_low, row.revenue_high] == pytest.approx([80 - margin, 80 + margin], 1e-4)


def test_an_evaluation_takes_the_auction_that_the_log_names():
    rows = {"auction_id": [1, 1, 2, 2], "bidder": list("abab"), "bid": [3, 1, 2, 5]}
    market = ReplayMarket(read_log(pd.DataFrame(rows).assign(auction_type="first_price")))
    assert evaluate("all", market=market, shares=[1]).runs.revenue[0] == 8
    overruled = evaluate("all", market=market, shares=[1], auction="second_price")
    assert overruled.runs.revenue[0] == 3
    assert any("The log says" in warning for warning in overruled.warnings)
