"""`estimate`: its figures are true of the policies that it is given."""

import json

import numpy as np
import pandas as pd
import pytest

from callout_agents import estimate, fit
from callout_agents.shaping.simulation import complete_log, match_throttle, throttled
from callout_gym import CalloutError, ContextualMarket, read_log, write_log

MARKET = ContextualMarket(n_bidders=8, n_domains=30, slots_per_day=1000, drift=0)
FULL = complete_log(MARKET, 3, 8000, start=6000)
LOG = throttled(FULL, match_throttle(FULL), 0.05, 0)
TABLE = pd.DataFrame({"segment": "*", "bidder": FULL.bidder_names, "call_probability": 0.5})


def revenue(chances):
    """The expected first-price revenue on the complete log, by a plain loop."""
    total = 0.0
    for bids, calls, floor in zip(
        FULL.to_arrays(), chances.reshape(FULL.n_slots, -1), FULL.reserves, strict=True
    ):
        unsold = 1.0
        for bidder in np.argsort(-bids)[: np.sum(bids >= max(floor, 1e-12))]:
            total += unsold * calls[bidder] * bids[bidder]
            unsold *= 1 - calls[bidder]
    return total


@pytest.fixture(scope="module")
def shaper():
    return fit(complete_log(MARKET, 3, 6000), auction="first_price", share=0.3)


def test_each_kind_of_policy_is_scored_against_today_and_everyone(shaper):
    rows = estimate(LOG, ["logged", shaper, TABLE]).estimates.set_index(["policy", "against"])
    everyone = revenue(np.ones(len(FULL.bids)))
    today = np.nanmax(LOG.to_arrays(), axis=1, initial=0)
    today = today[today >= LOG.reserves].sum()
    truths = {
        "logged": today,
        "shaper": 0.95 * revenue(shaper.call_probabilities(FULL.to_frame())) + 0.05 * everyone,
        "table": revenue(np.full(len(FULL.bids), 0.5)),
    }
    assert len(rows) == 5
    for (policy, against), row in rows.iterrows():
        truth = truths[policy] / (everyone if against == "all" else today)
        assert row["revenue_kept_low"] < truth < row["revenue_kept_high"], (policy, against)
    assert rows.loc["table", "all"]["calls_saved"] == pytest.approx(0.5)


def test_the_command_takes_features_and_auction_from_the_shaper(shaper, callout):
    write_log(LOG, "live.parquet")
    shaper.save("current")
    TABLE.to_csv("table.csv", index=False)
    policies = ["current", "table.csv", "logged"]
    status, out, _ = callout("estimate", "--log", "live.parquet", "--policies", *policies, "--json")
    summary = json.loads(out)
    assert (status, summary["auction"], summary["auction_source"]) == (0, "first_price", "shaper")
    expected = estimate(read_log("live.parquet", features=shaper.features), policies).estimates
    pd.testing.assert_frame_equal(pd.DataFrame(summary["estimates"]), expected)
    status, out, err = callout("estimate", "--log", "live.parquet")
    assert out.startswith("Against calling everyone")
    assert "SECOND PRICE WAS ASSUMED" in err
    with pytest.raises(CalloutError, match=r"reads country.*Read it with features="):
        estimate(read_log("live.parquet"), "current")


@pytest.mark.parametrize(
    ("policies", "message"),
    [
        ("planner", "'planner' is not 'logged', a shaper's folder"),
        ([], "at least one"),
        (["logged", "logged"], "'logged' is taken"),
        ({"all": TABLE}, "'all' is taken"),
    ],
)
def test_what_is_no_policy_is_refused(policies, message):
    with pytest.raises(CalloutError, match=message):
        estimate(LOG, policies)
