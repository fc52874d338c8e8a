"""Requests with several ad units, deals, take rates, resellers and sampled no-bids."""

import itertools
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from benchmarks.exchange_market import BIDDERS, ExchangeMarket, outcome, serve
from callout_agents import Shaper, estimate, fit
from callout_agents.models.boosting import Forecasts
from callout_agents.models.encoding import Candidates
from callout_agents.schemas.shaper import Overlap
from callout_agents.serving.valuation import Valuation
from callout_gym import CalloutError, read_log
from callout_gym.logs.requests import CallIndex

FEATURES = ["country", "size", "user_matched"]
MARKET = ExchangeMarket(3, several_units=True)
FIRST, SECOND = MARKET.day(0, 6000), MARKET.day(1, 3000)
ROWS = FIRST.ordinary_log()
LOG = read_log(ROWS, features=FEATURES)
TERMS = pd.DataFrame({"bidder": BIDDERS, "take_rate": MARKET.take_rates, "cost_per_million": 2.0})


def fitted(log=LOG, **keywords):
    return fit(log, **{"auction": "first_price", "cut": 0.4, "terms": TERMS} | keywords)


def truth(shaper):
    return outcome(SECOND, serve(shaper, SECOND), "first_price", MARKET.take_rates)


def assert_true(row, found):
    assert row["calls_saved"] == pytest.approx(found["saved"], abs=0.025)
    assert row["revenue_kept"] == pytest.approx(found["gross"], abs=0.025)
    assert row["net_revenue_kept"] == pytest.approx(found["net"], abs=0.025)


@pytest.fixture(scope="module")
def shaper():
    return fitted()


def test_a_request_is_one_call_and_each_objective_keeps_most_of_its_own(shaper):
    for_net = fitted(objective="net")
    gross, net = truth(shaper), truth(for_net)
    assert_true(shaper.summary["estimates"][0], gross)
    assert_true(for_net.summary["estimates"][0], net)
    assert (gross["saved"], net["saved"]) == pytest.approx((0.4, 0.4), abs=0.02)
    assert gross["gross"] > net["gross"]
    assert net["net"] > gross["net"]


def test_money_a_day_is_the_logs_own_with_bids_as_cpms(shaper):
    money = shaper.summary["money"]
    days = np.ptp(ROWS["timestamp"]) / 86_400_000
    assert money["revenue"] * days == pytest.approx(
        FIRST.revenue(FIRST.today, "first_price") / 1000, rel=0.2
    )
    assert money["traffic_cost"] * days == pytest.approx(FIRST.calls(FIRST.today) * 2e-6, rel=0.06)
    assert money["traffic_cost_saved"] / money["traffic_cost"] == pytest.approx(0.4, abs=0.02)
    assert "of net revenue and saves" in " ".join(str(shaper).split())


def test_the_resellers_are_found_and_no_others(shaper):
    source_of = dict(zip(BIDDERS[-6:], BIDDERS[MARKET.sources], strict=True))
    pairs = {pair["bidder"]: pair for pair in shaper.summary["duplicates"]}
    assert len(pairs) >= 5
    for name, pair in pairs.items():
        assert (pair["source"], pair["price_ratio"]) == (source_of[name], 0.85)
        assert pair["share"] > 0.8


def values_of(valuation, chances, n_units=1, must_call=()):
    """Each bidder's bid is log-normal around 1, and the reserve is 0."""
    n = len(chances)
    bidders = np.tile(np.arange(n, dtype=np.int32), n_units)
    offsets = n * np.arange(n_units + 1)
    calls = CallIndex.from_rows(offsets, np.array([0, n_units]), bidders)
    empty = np.zeros((len(bidders), 0), np.int32)
    is_must = np.isin(bidders, must_call)
    rows = Candidates(
        offsets, np.zeros(n_units), bidders, empty, empty.astype(np.float32), calls, is_must
    )
    ones = np.ones(len(bidders))
    forecasts = Forecasts(np.tile(chances, n_units), 0 * ones, 0.5 * ones, 0.0)
    return np.exp(valuation.log_values(rows, forecasts, np.ones(n + 1)))[:n]


def test_a_calls_value_allows_for_units_deals_duplicates_and_take_rates():
    chances, rng = np.array([0.6, 0.3]), np.random.default_rng(0)
    bids = rng.lognormal(0, 0.5, (400_000, 2)) * (rng.random((400_000, 2)) < chances)
    alone, both = bids.mean(axis=0), bids.max(axis=1).mean()
    plain = Valuation(True, 2)
    assert values_of(plain, chances) == pytest.approx([alone[0], both - alone[0]], rel=0.04)
    assert values_of(plain, chances, 3) == pytest.approx(3 * values_of(plain, chances), rel=1e-4)
    assert values_of(plain, chances, must_call=[1])[0] == pytest.approx(both - alone[1], rel=0.04)

    resold = values_of(Valuation(True, 2, (Overlap(1, 0, 0.75),)), chances)
    assert resold[1] == pytest.approx(0.25 * (both - alone[0]), rel=0.04)
    rates = np.array([0.2, 0.15])
    net = np.mean(bids.max(axis=1) * rates[bids.argmax(axis=1)])
    expected = [0.2 * alone[0], net - 0.2 * alone[0]]
    assert values_of(Valuation(True, 2, (), rates), chances) == pytest.approx(expected, rel=0.06)


def test_deals_are_called_past_a_quota_and_a_capped_bidder_leaves_the_holdout_whole(tmp_path):
    buyer = int(SECOND.deals.sum(axis=0).argmax())
    capped = int(np.argmax(SECOND.today.sum(axis=0) * ~SECOND.deals.any(axis=0)))
    quotas = {str(BIDDERS[buyer]): 0, str(BIDDERS[capped]): 20}
    fitted(quotas=quotas, window="1h", holdout=0.2).save(tmp_path)
    serving, rows = Shaper.load(tmp_path), []
    called = serve(serving, SECOND, rows)
    assert called[SECOND.deals].all()
    np.testing.assert_array_equal(called[:, buyer], SECOND.deals[:, buyer])
    assert serving.counts["over quota"] >= SECOND.deals[SECOND.is_first, buyer].sum()
    times = SECOND.requests["timestamp"].to_numpy()[called[:, capped] & SECOND.is_first]
    assert 10 < np.max(np.searchsorted(times, times + 3_600_000) - np.arange(len(times))) <= 20

    live = pd.DataFrame(rows)
    assert live.groupby("auction_id")["holdout"].first().mean() == pytest.approx(0.2, abs=0.03)
    assert (live.loc[live["must_call"], "call_probability"] == 1).all()
    readout = estimate(read_log(live, features=FEATURES))
    row = readout.summary["estimates"][0]
    found = outcome(SECOND, called, "first_price", MARKET.take_rates)
    assert row["calls_saved"] == pytest.approx(found["saved"], abs=0.005)
    assert row["revenue_kept"] is None  # the paused bidder's bids were never seen
    allowed = SECOND.today.copy()
    allowed[:, buyer] = SECOND.deals[:, buyer]
    kept = SECOND.revenue(called, "first_price") / SECOND.revenue(allowed, "first_price")
    row = readout.summary["unpaced"]
    assert kept - 0.05 < row["revenue_kept_low"] < kept < row["revenue_kept_high"]
    assert "quotas did not rule out" in " ".join(str(readout).split())


def readout_error(auction, seed, n=3000):
    """The stated revenue against everyone's, less the truth, and whether its interval held that."""
    rng = np.random.default_rng(seed)
    bids = rng.lognormal(0, 0.3, (n, 3)) * (rng.random((n, 3)) < 0.7)
    outside, inside = np.array([0.1, 0.3, 0.9]), np.array([0.4, 1, 1])
    is_holdout = rng.random((n, 1)) < 0.3
    called = rng.random((n, 3)) < np.where(is_holdout, inside, outside)
    rows = pd.DataFrame(itertools.product(range(n), "abc"), columns=["auction_id", "bidder"])
    rows = rows.assign(
        bid=(bids * called).ravel(),
        status=np.where(called, None, "not_called").ravel(),
        call_probability=np.tile(outside, n),
        holdout_call_probability=np.tile(inside, n),
        holdout=is_holdout.repeat(3),
        holdout_probability=0.3,
    )
    rank = -1 if auction == "first_price" else -2
    kept = np.sort(bids * called)[:, rank].sum() / np.sort(bids)[:, rank].sum()
    row = estimate(read_log(rows), ["logged"], auction=auction).summary["estimates"][-1]
    return row["revenue_kept"] - kept, row["revenue_kept_low"] < kept < row["revenue_kept_high"]


@pytest.mark.parametrize("auction", ["first_price", "second_price"])
def test_a_readout_is_unbiased_where_the_holdout_spares_a_bidder(auction):
    errors, covered = np.array([readout_error(auction, seed) for seed in range(12)]).T
    assert abs(errors.mean()) < 3 * errors.std() / 12**0.5 < 0.025
    assert covered.sum() >= 10


def sampled_rows():
    rows = MARKET.day(0, 15_000).ordinary_log()
    rows["sample_weight"] = np.where(rows["bid"] > 0, 1, 10)
    return rows[np.random.default_rng(0).random(len(rows)) * rows["sample_weight"] < 1]


def test_sampled_no_bids_need_their_weights_and_then_give_true_figures(tmp_path):
    rows = sampled_rows()
    Shaper.save(shaper := fitted(read_log(rows, features=FEATURES)), tmp_path)
    found = truth(Shaper.load(tmp_path))
    assert_true(shaper.summary["estimates"][0], found)
    assert found["gross"] > 0.95
    with pytest.raises(CalloutError, match=r"(?s)sampled.*weight"):
        fitted(read_log(rows.drop(columns="sample_weight"), features=FEATURES))
    with pytest.raises(CalloutError, match=r"(?s)0\.1.*weight|weight.*0\.1"):
        read_log(rows.assign(sample_weight=1 / rows["sample_weight"]))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda terms: terms.assign(take_rate=15), "take_rate"),
        (lambda terms: terms.assign(cost_per_million=-1), "not a cost of 0 or more"),
        (lambda terms: terms[1:], "no row for 'dsp00'"),
        (lambda terms: terms.replace("dsp00", "nobody"), "'nobody'"),
        (lambda terms: pd.concat([terms, terms[:1]]), "dsp00"),
        (lambda terms: terms[["bidder"]], "no column take_rate or cost_per_million"),
        (lambda terms: None, "Net revenue needs the exchange's terms"),
    ],
)
def test_bad_terms_are_named(change, message):
    with pytest.raises(CalloutError, match=message):
        fitted(terms=change(TERMS), objective="net")


def test_the_commands_take_terms_as_a_spreadsheet_saves_them(callout, shaper, one_screen):
    ROWS.to_parquet("log.parquet")
    table = pd.DataFrame({"DSP": np.char.upper(BIDDERS), "Take Rate": MARKET.take_rates * 100})
    table["Take Rate"] = [f"{rate:.1f}%".replace(".", ",") for rate in table["Take Rate"]]
    table.to_csv("terms.csv", sep=";", index=False, encoding="utf-8-sig")
    common = ["--log", "log.parquet", "--auction", "first_price", "--terms", "terms.csv"]
    status, out, err = callout("fit", *common, "--features", *FEATURES, "--cut", 0.4, "--out", "s")
    assert status == 0, err
    one_screen(out, err)
    row = json.loads(Path("s/fit.json").read_text())["estimates"][0]
    expected = shaper.summary["estimates"][0]["net_revenue_kept"]
    assert row["net_revenue_kept"] == pytest.approx(expected)
    assert "net revenue it keeps" in callout("estimate", *common, "--policies", "s")[1]
    assert f"{BIDDERS[-1]}" in callout("inspect", "log.parquet")[1].split("esell")[1]
    status, out, err = callout("export", "--shaper", "s", "--log", "log.parquet", "--out", "t.csv")
    assert status == 0, err


def test_keep_guards_gross_revenue_and_still_cuts_under_the_net_objective():
    gross, net = (
        fitted(cut=None, keep=0.97, objective=objective).summary["estimates"][0]
        for objective in ("gross", "net")
    )
    assert net["revenue_kept_low"] >= 0.97
    assert net["calls_saved"] > 0.75 * gross["calls_saved"] > 0.15
