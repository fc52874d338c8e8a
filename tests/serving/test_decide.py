"""`Shaper.decide`: true probabilities, quotas in every window, and no request that breaks it."""

import json
import pickle
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from datetime import datetime, timedelta, timezone
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from callout_agents import Shaper
from callout_agents.schemas.shaper import Quotas
from callout_agents.serving.pacing import Pacer
from callout_agents.serving.shaper import model_of
from callout_agents.serving.values import time_of
from callout_gym import CalloutError, read_log

STORED = Path(__file__).parents[1] / "formats" / "shaper-1"
START = 1_767_225_600_000
REQUEST = {"auction_id": "a1", "timestamp": START, "floor": 0.4, "country": "DE"}
BIDDERS = {"alder": {"user_matched": 1}, "birch": {"user_matched": 0}, "cedar": {"user_matched": 1}}


def shaper_with(window="1s", holdout=0.2, **calls):
    quotas = Quotas(calls, window) if calls else None
    return Shaper(replace(model_of(Shaper.load(STORED)), quotas=quotas, holdout=holdout))


def serve(shaper, times, first=0):
    countries = ("DE", "US", "FR", "nowhere")
    return [
        shaper.decide(
            {"auction_id": at, "timestamp": START + int(time), "floor": at % 7 / 10}
            | {"country": countries[at % 4]},
            {name: {"user_matched": at >> place & 1} for place, name in enumerate(BIDDERS, 2)},
        )
        for at, time in enumerate(times, first)
    ]


def rows_of(decisions):
    return pd.DataFrame([row for decision in decisions for row in decision.rows()])


def fullest(times, length):
    """The most of these times in any window, wherever it begins."""
    times = np.sort(times)
    return int(np.max(np.searchsorted(times, times + length) - np.arange(len(times)), initial=0))


def paced(times, quota, window="1s", chance=1.0):
    """Which requests a pacer lets through, and its factors. Times are in milliseconds."""
    pacer, place = Pacer(Quotas({"a": quota}, window), is_first=True), np.zeros((2, 1), np.int64)
    coins, factors = np.random.default_rng(0).random(len(times)), np.zeros(len(times))
    for at, time in enumerate(times):
        draws = np.array([[chance], [chance], [coins[at]]])
        pacer.pace((START + int(time)) * 10**6, place, draws, True, 0.0, 0.5, [])
        factors[at] = draws[0, 0] / chance
    return coins < chance * factors, factors


def test_rows_are_a_log_and_their_probabilities_are_those_of_the_table():
    shaper = shaper_with()
    decisions = serve(shaper, range(300))
    rows = rows_of(decisions)
    np.testing.assert_allclose(rows["call_probability"], shaper.call_probabilities(rows), atol=1e-9)
    rows["bid"] = np.where(rows["status"].isna() & (rows.index % 5 == 0), 2.0, np.nan)
    log = read_log(rows, features=shaper.features)
    assert log.n_calls == sum(len(decision.called) for decision in decisions)
    assert log.holdout.tolist() == [decision.holdout for decision in decisions]
    assert (list(log.bidder_features), log.warnings) == (["user_matched"], ())
    assert np.count_nonzero(log.bids) == rows["bid"].count()


def test_servers_agree_whatever_the_order_and_spelling_and_another_key_does_not():
    first, second = shaper_with(), pickle.loads(pickle.dumps(shaper_with()))
    other = Shaper(replace(model_of(first), key="another"))
    respelled = {
        name.upper(): {"User Matched": str(of["user_matched"])} for name, of in BIDDERS.items()
    }
    respelled, holdouts = dict(reversed(respelled.items())), []
    for number in range(100):
        one = first.decide(REQUEST | {"auction_id": number}, BIDDERS)
        request = {"requestId": str(number), "ts": START, "bidfloor": "0.4", "Country": " DE"}
        two = second.decide(request, respelled)
        assert [name.upper() for name in one.called] == two.called[::-1]
        assert list(one.probabilities.values()) == list(two.probabilities.values())[::-1]
        holdouts.append((one.holdout, other.decide(request, BIDDERS).holdout))
    assert len(set(holdouts)) == 4
    assert second.counts == {"requests": 100}


def test_under_pacing_calls_are_made_as_often_as_the_rows_say_and_apart():
    shaper = shaper_with(alder=10, cedar=25)
    times = np.sort(np.random.default_rng(0).integers(0, 30_000, 3000))
    rows = rows_of(serve(shaper, times))
    assert shaper.counts["paced"] > 2000
    for name, quota in (("alder", 10), ("cedar", 25)):
        called = rows[(rows["bidder"] == name) & rows["status"].isna()]
        assert 0.9 * quota <= fullest(called["timestamp"], 1000) <= quota
    held, chance = (rows[name][::3].to_numpy() for name in ("holdout", "holdout_probability"))
    assert chance.mean() < 0.1
    probabilities = rows["call_probability"].to_numpy().reshape(-1, 3)[~held]
    surprises = rows["status"].isna().to_numpy().reshape(-1, 3)[~held] - probabilities
    for errors in (held - chance, *surprises.T, surprises[:, 0] * surprises[:, 2]):
        assert abs(errors.sum()) < 3.5 * np.sqrt(np.sum(errors**2))


@pytest.mark.parametrize("quota", [0, 1, 7, 60])
@pytest.mark.parametrize("disorder", [0, 300, 5000, 10**6])
def test_no_window_is_over_its_quota_under_a_wave_bursts_and_disorder(quota, disorder):
    generator = np.random.default_rng(quota + disorder)
    wave = generator.normal(10_000, 4000, 2000)
    bursts = generator.choice([3000, 9999, 15_500], 1000) + generator.exponential(40, 1000)
    times = np.concatenate([wave, bursts]).astype(int)
    times = times[np.argsort(times + generator.uniform(0, disorder, len(times)))]
    called, _ = paced(times, quota)
    assert 0.9 * quota <= fullest(times[called], 1000) <= quota


def test_a_quota_is_nearly_used_and_evenly_and_traffic_under_it_is_left_alone():
    times = np.sort(np.random.default_rng(0).integers(0, 30_000, 9000))
    called, factors = paced(times, 100)
    assert called[times >= 10_000].sum() > 0.85 * 100 * 20
    assert np.mean(factors[times >= 10_000] == 0) < 0.01
    assert np.mean(paced(times[:3000], 100, chance=0.2)[1] == 1) > 0.99
    assert paced(times[:3000] // 1000 * 1000, 400)[0].all()  # times in whole seconds


def test_a_window_of_auctions_is_kept():
    called, _ = paced(np.zeros(2000), 30, window=110)
    assert 27 <= fullest(np.flatnonzero(called), 110) <= 30


def test_wrong_clocks_do_not_stop_the_calls():
    times = np.arange(3000) * 500
    times[::3] += 86_400_000  # a third of the requests come from a clock that is a day ahead
    assert paced(times, 50)[0].all()
    called, _ = paced([*range(0, 600_000, 1000), 0, *range(-(10**7), -9_000_000, 500)], 50)
    assert called[:600].all()
    assert not called[600]  # its window is forgotten, so it might be full
    assert called[-900:].all()  # the clock was set back for good


def test_making_room_for_a_late_request_does_not_forget_the_window_beside_it():
    times = [1100, *range(10_000, 521_000, 1000)]
    times += [*times[1:], 900]  # no page is idle
    called, _ = paced(times, 1)
    assert (called[0], called[-1]) == (True, False)


def test_threads_share_a_quota_and_the_counts():
    shaper, interval = shaper_with(holdout=1, alder=50), sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(6) as pool:
            times = np.arange(150) * 20
            runs = list(pool.map(lambda part: serve(shaper, times, 1000 * part), range(6)))
    finally:
        sys.setswitchinterval(interval)
    rows = rows_of([decision for run in runs for decision in run])
    assert 45 <= fullest(rows["timestamp"][::3][rows["status"].isna()], 1000) <= 50
    assert shaper.counts["requests"] == 900


@pytest.mark.parametrize("others", [{}, {"birch": 1000}])
def test_servers_divide_a_quota_and_a_refresh_does_not_renew_it(others, tmp_path):
    shaper_with(holdout=1, alder=40).save(tmp_path / "old")
    shaper_with(holdout=1, **others, alder=40).save(tmp_path / "new")
    old = Shaper.load(tmp_path / "old", servers=4)
    serve(old, [-3000])
    assert sum("alder" in one.called for one in serve(old, range(200))) == 10
    new = Shaper.load(tmp_path / "new", servers=4, replaces=old)
    assert not any("alder" in one.called for one in serve(new, range(200, 300)))
    assert any("alder" in one.called for one in serve(new, range(5000, 5010)))
    with pytest.raises(CalloutError, match="none for each of 41 servers"):
        Shaper.load(tmp_path / "old", servers=41)


class Hostile:
    def __str__(self):
        raise RuntimeError


ODD = [
    None,
    "",
    "NULL",
    "n/a",
    float("nan"),
    float("inf"),
    -1,
    1e20,
    1e308,
    10**5000,
    True,
    b"\xff",
]
ODD += ["\ud800", "=1+1\n", [1], {"a": 1}, np.zeros(2), np.float32(0.5), pd.NA, pd.NaT, Hostile()]


def test_no_value_costs_an_auction_or_spoils_the_log(tmp_path):
    shaper, decisions = shaper_with(alder=100), []
    for number, odd in enumerate(ODD):
        for field in REQUEST:
            request = REQUEST | {"auction_id": f"{field}{number}", field: odd}
            decisions.append(shaper.decide(request, BIDDERS))
        for place, bidders in enumerate(
            [BIDDERS | {"birch": {"user_matched": odd}}, BIDDERS | {"birch": odd}, ["alder", odd]]
        ):
            decisions.append(shaper.decide(REQUEST | {"auction_id": f"{number}-{place}"}, bidders))
        decisions += [
            shaper.decide(odd, BIDDERS),
            shaper.decide(REQUEST | {"auction_id": number}, odd),
        ]
    assert all(0 <= p <= 1 for decision in decisions for p in decision.probabilities.values())
    lines = [json.dumps(row, allow_nan=False) for one in decisions for row in one.rows()]
    (tmp_path / "live.jsonl").write_text("\n".join(lines))
    log = read_log(tmp_path / "live.jsonl", features=shaper.features)
    assert log.n_slots == sum(bool(decision.probabilities) for decision in decisions)
    assert "user_matched" not in log.feature_levels


def test_each_fault_has_its_documented_decision_and_is_counted():
    shaper = shaper_with()
    absent = shaper.decide({"auction_id": "a1", "timestamp": START}, ["alder", "birch"])
    wrong = {"floor": "cheap", "country": ["DE"]}
    bidders = {"alder": {"user_matched": "perhaps"}, "birch": None, " Alder": None, "": None}
    assert shaper.decide(REQUEST | wrong, bidders).probabilities == absent.probabilities
    new = shaper.decide({"country": "Atlantis", "floor": 1}, {"elm": {"user_matched": 0}})
    assert (new.called, new.probabilities) == (["elm"], {"elm": 1.0})
    assert 0 <= new.rows()[0]["timestamp"] - START < 600_000
    once = ["missing floor", "missing country", "malformed floor", "malformed country"]
    once += ["malformed user_matched", "repeated bidder", "malformed bidder", "unknown bidder"]
    once += ["unknown country", "missing auction_id", "missing timestamp"]
    assert shaper.counts == {"requests": 3, "missing user_matched": 2} | dict.fromkeys(once, 1)


def test_every_form_of_a_time_is_one_time():
    zoned = datetime(2026, 1, 1, 1, 0, 0, 250_000, timezone(timedelta(hours=1)))
    forms = [START + 250, str(START + 250), START / 1000 + 0.25, (START + 250) * 1000, zoned]
    forms += ["2026-01-01T00:00:00.250Z", np.datetime64("2026-01-01T00:00:00.250", "ns")]
    forms += [pd.Timestamp(zoned), np.int64((START + 250) * 10**6), zoned.isoformat()]
    assert set(map(time_of, forms)) == {(START + 250) * 10**6}


def test_memory_does_not_grow_with_new_ids_names_and_times():
    shaper = shaper_with(alder=5)

    def run(numbers):
        for at in numbers:
            request = {"auction_id": at, "timestamp": START + 1000 * at, "country": f"c{at}"}
            shaper.decide(request | {f"x{at}": 1}, {"alder": {"user_matched": at}, f"b{at}": None})
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    try:
        before, after = run(range(900)), run(range(900, 1500))
    finally:
        tracemalloc.stop()
    assert after - before < 25_000  # under one small object a request


def test_serving_loads_no_heavy_library():
    code = (
        f"import sys; from callout_agents import Shaper; Shaper.load({str(STORED)!r})"
        f".decide({REQUEST}, {BIDDERS}).rows(); "
        "print(*{'torch', 'matplotlib', 'pandas', 'lightgbm'} & sys.modules.keys())"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""
