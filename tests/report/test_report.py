import base64
import html
import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex

from callout_agents import Results, evaluate
from callout_agents.report.wording import short
from playing import replay

ODD_POLICY = "<b>$x$ & 規則</b>"
ODD_BIDDER = "=<script>alert(1)</script> & Ωμέγα"


@pytest.fixture(scope="module")
def results():
    bids = np.random.default_rng(0).lognormal(size=(1200, 4)) * [0.5, 3, 3, 3]
    market = replay(bids, bidder_names=[ODD_BIDDER, "b", "c", "d"])
    policies = {"rqt": "rqt", "gra": "gra", ODD_POLICY: "bid"}
    return evaluate(policies, shares=[0.25, 0.5], limit="slot", market=market)


def page_of(results, folder):
    results.save(folder)
    return (folder / "report.html").read_text()


def test_names_show_as_typed_in_the_page_and_the_plots(results, tmp_path):
    page = page_of(results, tmp_path)
    assert "<script" not in page
    assert ODD_POLICY not in page
    assert ODD_BIDDER in html.unescape(page)
    plots = re.findall(r"base64,([^\"]+)", page)
    assert len(plots) == 6
    for plot in plots:
        assert f">{ODD_POLICY}</text>" in html.unescape(base64.b64decode(plot).decode())


def test_a_name_stays_text_in_a_spreadsheet_and_comes_back_as_typed(results, tmp_path):
    results.save(tmp_path)
    assert pd.read_csv(tmp_path / "bidders.csv").bidder[0] == f"'{ODD_BIDDER}"
    loaded = Results.load(tmp_path)
    pd.testing.assert_frame_equal(loaded.bidders, results.bidders)
    pd.testing.assert_frame_equal(loaded.runs, results.runs)


def test_the_headline_gives_the_best_policy_its_gain_and_who_loses(tmp_path):
    results = evaluate(["rqt", "gra", "sha", "bar"], market="small", shares=[0.2, 0.6], seeds=20)
    headline = re.search(r'id="headline">(.*?)<', page_of(results, tmp_path))[1]
    best = results.verdicts.query("verdict == 'yes'").sort_values("vs_rqt_low").iloc[-1]
    assert f"At a share of {best.share:.0%}, {best.policy} earns {best.vs_rqt - 1:.0%}" in headline
    assert f"{best.vs_rqt_low - 1:+.0%} to {best.vs_rqt_high - 1:+.0%}" in headline
    assert "worse off than under rqt" in headline


def test_the_plots_show_the_results_and_a_policy_keeps_its_colour(results):
    figures = results.figures()
    lines = figures["revenue"].axes[0].lines
    np.testing.assert_allclose(
        np.concatenate([line.get_ydata() for line in lines]), results.runs.revenue / 1200
    )
    colours = [to_hex(line.get_color()) for line in lines]
    assert len(set(colours)) == 3
    for name in ("welfare", "savings", "timeline"):
        assert [to_hex(line.get_color()) for line in figures[name].axes[0].lines[:3]] == colours


def test_the_python_call_in_the_report_repeats_the_run(tmp_path):
    first = evaluate(["rqt", "sha"], market="small", bidder_quota=7, seeds=2, retention={})
    names = {}
    exec(html.unescape(re.search(r"<pre>(.*)</pre>", page_of(first, tmp_path), re.S)[1]), names)
    pd.testing.assert_frame_equal(names["results"].runs, first.runs)
    assert "participation" in first.figures()


def test_a_long_path_keeps_its_end_and_another_label_both_ends():
    assert short("planner", 7) == "planner"
    assert short("runs/monday/table.csv", 14) == "…day/table.csv"
    assert short("planner,explore=0.5", 15) == "planner…ore=0.5"
