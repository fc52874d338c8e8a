"""The Go and Java libraries against Python, through their examples.

`PORT_REQUESTS=100000 make test-runtimes` compares them on more requests.
"""

import json
import os
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from benchmarks.exchange_market import BIDDERS, ExchangeMarket
from callout_agents import Shaper, fit
from callout_agents.schemas.shaper import Quotas
from callout_agents.serving.shaper import model_of
from callout_agents.shaping.simulation import complete_log
from callout_gym import ContextualMarket, read_log
from runtimes.odd_requests import odd_requests

pytestmark = pytest.mark.runtimes

ROOT = Path(__file__).parents[2]
RUNTIMES = ROOT / "agents" / "runtimes"
COUNT = int(os.environ.get("PORT_REQUESTS", 1000))
SAMPLES = ["shaper-1", "shaper-2-filter", "shaper-2-replacement", "shaper-2-sampled"]


@pytest.fixture(scope="module")
def examples(tmp_path_factory):
    built = tmp_path_factory.mktemp("built")
    subprocess.run(["go", "build", "-o", built, "./example"], cwd=RUNTIMES / "go", check=True)
    sources = RUNTIMES.glob("java/src/main/**/*.java")
    subprocess.run(["javac", "-d", built, *sources], check=True)
    return {"go": [built / "example"], "java": ["java", "-cp", built, "Example"]}


def run(example, lines, *arguments):
    text = "".join(json.dumps(line) + "\n" for line in lines)
    done = subprocess.run([*example, *arguments], input=text, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return list(map(json.loads, done.stdout.split("\n")[:-1])), json.loads(done.stderr)


def shaper_named(name):
    if name in SAMPLES:
        return Shaper.load(ROOT / "tests" / "formats" / name)
    n_bidders = 5 if name == "by segment" else 52
    rows = complete_log(ContextualMarket(n_bidders=n_bidders, n_domains=20), 1, 2000).to_frame()
    rows["country"] = (
        rows["country"].astype(str).replace({"DE": "Österreich", "JP": "한국", "US": "ガ"})
    )
    rows["user_matched"] = np.where(rows["user_matched"] == 1, 1, -0.0)  # as rounding gives it
    features = ["country", "size", "hour", "user_matched"]
    if name == "by segment":
        log, auction = (
            read_log(rows, segment_by=features[:2]),
            "first_price",
        )
    else:
        log, auction = read_log(rows, features=features), name
    limits = {"always_call": log.bidder_names[0], "min_share": {log.bidder_names[1]: 0.6}}
    return fit(log, auction=auction, share=0.5, holdout=0.2, **limits)


@pytest.mark.parametrize("name", [*SAMPLES, "first_price", "second_price", "by segment"])
def test_each_port_makes_pythons_calls_and_logs_what_it_used(name, examples, tmp_path):
    shaper = shaper_named(name)
    quotas = Quotas(dict(zip([*shaper.bidders[:3], "new"], (4, 9, 0, 1), strict=True)), "1s")
    Shaper(replace(model_of(shaper), quotas=quotas)).save(tmp_path / "shaper")
    shaper = Shaper.load(tmp_path / "shaper", traffic=0.9)
    lines = list(odd_requests(shaper, COUNT))
    decisions = [shaper.decide(**line) for line in lines]
    assert shaper.counts["paced"] > COUNT / 10
    expected = pd.DataFrame([row for one in decisions[:1000] for row in one.rows()])

    for language, example in examples.items():
        log = tmp_path / f"{language}.jsonl"
        found, counts = run(example, lines, tmp_path / "shaper", "--traffic", "0.9", "--log", log)
        is_same = [one["called"] == own.called for one, own in zip(found, decisions, strict=True)]
        print(f"{name}, {language}: {np.mean(is_same):.3%} of {COUNT:,} requests")
        assert np.mean(is_same) >= 0.999
        assert counts == pytest.approx(shaper.counts, rel=0.002)

        with log.open() as file:
            rows = pd.DataFrame([json.loads(next(file)) for _ in range(len(expected))])
        log.unlink()
        printed = {
            (own._identity["auction_id"], bidder): (chance, bidder in one["called"])
            for one, own in zip(found[:1000], decisions, strict=False)
            for bidder, chance in one["probabilities"].items()
        }
        keys = zip(rows["auction_id"], rows["bidder"], strict=True)
        logged = zip(rows["call_probability"], rows["status"].isna(), strict=True)
        assert dict(zip(keys, logged, strict=True)) == printed
        for column in ("call_probability", "holdout_call_probability", "holdout_probability"):
            assert np.mean(abs(rows[column] - expected[column]) > 1e-3) < 0.001
        for column in ("ad_unit", "reserve", "holdout", "called_today", "must_call", "shaped"):
            assert rows[column].fillna("").tolist() == expected[column].fillna("").tolist()


@pytest.mark.parametrize("language", ["go", "java"])
def test_an_examples_log_goes_through_estimate_and_a_refresh(language, examples, callout):
    market, features = ExchangeMarket(3, several_units=True), ["country", "size", "user_matched"]
    first, day = market.day(0, 3000), market.day(1, 2000)
    log = read_log(first.ordinary_log(), features=features)
    fit(log, auction="first_price", cut=0.4, holdout=0.2).save("current")
    lines, places = [], list(day.requests.groupby("auction_id").indices.values())
    for units in places:
        records, called = day.requests.iloc[units].to_dict("records"), day.today[units[0]]
        matched = day.matched[units[0], called].tolist()
        bids = [dict(enumerate(of)) for of in day.bids[units][:, called].T.tolist()]
        line = {"request": records[0] | {"ad_units": records}}
        line["bidders"] = {
            name: {"user_matched": one} for name, one in zip(BIDDERS[called], matched, strict=True)
        }
        line["must_call"] = BIDDERS[day.deals[units[0]]].tolist()
        lines.append(line | {"bids": dict(zip(BIDDERS[called], bids, strict=True))})
    found, _ = run(examples[language], lines, "current", "--log", "live.jsonl")
    called = np.zeros(day.today.shape, bool)
    for units, decision in zip(places, found, strict=True):
        called[units] = np.isin(BIDDERS, decision["called"])

    command = ["estimate", "--log", "live.jsonl", "--policies", "logged", "current", "--json"]
    status, out, err = callout(*command)
    assert status == 0, err
    summary = json.loads(out)
    row = summary["estimates"][0]
    kept = day.revenue(called, "first_price") / day.revenue(day.today, "first_price")
    assert row["revenue_kept_low"] < kept < row["revenue_kept_high"]
    assert row["calls_saved"] == pytest.approx(1 - day.calls(called) / day.calls(day.today))
    assert summary["rollout"]["ran_as_fitted"] == {"current": True}
    status, _, err = callout("fit", "--log", "live.jsonl", "--from", "current", "--out", "next")
    assert status == 0, err
    assert len(run(examples[language], lines[:3], "next")[0]) == 3


def test_the_manuals_handlers_are_the_ones_that_the_libraries_tests_run():
    page = (ROOT / "docs" / "production.md").read_text()
    for language, path in {
        "go": "go/handler_test.go",
        "java": "java/src/test/Handler.java",
    }.items():
        block = page.split(f"```{language}\n")[1].split("```")[0]
        assert " ".join(block.split()) in " ".join((RUNTIMES / path).read_text().split())
