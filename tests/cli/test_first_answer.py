"""What `callout evaluate` prints by default: the answer first, on one screen."""

from pathlib import Path

import pytest

from callout_agents import Results, record_log
from callout_gym import SegmentedMarket, write_log

MANY = "--policies rqt gra sha bar win spd rnk bid rvc top_bidders bid_rate"


@pytest.fixture(autouse=True)
def log_without_plots(callout, monkeypatch):
    monkeypatch.setattr("callout_agents.report.page.figures", lambda summary: {})
    market = SegmentedMarket(n_bidders=8, n_segments=2, population_seed=1)
    write_log(record_log("rqt", share=0.8, limit="total", market=market, horizon=600), "bids.csv")


@pytest.mark.parametrize(
    "flags",
    [
        f"--log bids.csv --missing matched {MANY} logged --auction first_price --bidding "
        "--shares 0.3 0.6",
        f"--market goals --horizon 300 --seeds 2 --shares 0.2 --retention {MANY}",
        f"--market small --horizon 100 --seeds 2 --shares 0.2 1 --call-cost 0.3 {MANY}",
        "--market context --horizon 100 --seeds 2 --policies rqt gra sha," + "explore=1" + "0" * 70,
    ],
)
def test_the_answer_comes_first_and_everything_fits_one_screen(callout, one_screen, flags):
    status, out, err = callout("evaluate", *flags.split())
    assert status == 0
    one_screen(out, err)
    answer, table = out.split("\n\n")
    winner = table.split("──\n")[1].split("  ")[0]
    assert winner.split("(")[-1].strip(")")[:12] in answer
    assert "Next: " in answer


def test_details_adds_every_policy_and_changes_no_result(callout):
    flags = f"evaluate --market small --horizon 100 --seeds 2 --shares 0.2 0.4 {MANY}".split()
    short, full = callout(*flags)[1], callout(*flags, "--details", "--out", "full")[1]
    assert "of 11 policies" in short
    assert all(name in full for name in MANY.split()[1:])
    assert "two-stage game" in full
    assert Results.load("full").summary == Results.load("results").summary


def test_checking_a_table_gives_calls_saved_and_revenue_kept(callout):
    rows = "".join(f"*,{bidder},0.4\n" for bidder in range(8))
    Path("table.csv").write_text(f"segment,bidder,call_probability\n{rows}")
    _, out, err = callout(
        "evaluate",
        "--log",
        "bids.csv",
        "--missing",
        "matched",
        "--policies",
        "table.csv",
        "--shares",
        1,
    )
    row = Results.load("results").verdicts.iloc[0]
    assert row.calls_saved_low < 0.5 < row.calls_saved_high  # 40% of the calls, against 80%
    assert f"table.csv makes {row.calls_saved:.0%} fewer calls" in out
    assert f"({row.calls_saved_low:.1%} to {row.calls_saved_high:.1%})" in out
    assert f"({row.revenue_kept_low:.1%} to {row.revenue_kept_high:.1%})" in out
    assert "baseline" not in out
    assert "of its limit" not in err


@pytest.mark.parametrize("command", ["evaluate", "reproduce", "train"])
def test_help_starts_with_the_common_flags(callout, command):
    usage, _, common, *groups = callout(command, "--help")[1].split("\n\n")
    assert len(usage.splitlines()) == 1
    assert all(flag in common for flag in ("--log", "--out", "--details"))
    assert common.count("\n  --") <= 8
    assert "--seeds" in groups[0]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--market small --bidding", "Name one"),
        ("--market small --bidding goal", "Did you mean 'goals'"),
        ("--market small --bidding goals,fraction=2", "fraction must be"),
        ("--market small --bidding {kind}", "not valid JSON"),
        ("--market small --call-cost -1", "call_cost must be"),
        ("--log bids.csv --missing matched --bidding shading", "add --auction first_price"),
        ("--log bids.csv --missing matched --bidding goals goals", "once each"),
        (
            "--log bids.csv --missing matched --bidding budgets,budgets=3",
            "takes its budgets from the log",
        ),
    ],
)
def test_bad_rules_and_costs_are_named(callout, flags, message):
    status, out, err = callout("evaluate", *flags.split())
    assert (status, out) == (2, "")
    assert message in err
