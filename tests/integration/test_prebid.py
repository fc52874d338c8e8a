"""Exported rules in the real Prebid.js, with mock bidders who bid what a log says."""

import json
import re
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from callout_agents import estimate, export, fit
from callout_agents.shaping.simulation import complete_log
from callout_gym import ContextualMarket, read_log

pytestmark = pytest.mark.integration

HARNESS = Path(__file__).parent / "prebid"
BIDDERS = ("007", "=1+1", "</script>", "Müller", "appNexus", "true")
DEVICE_TYPES = {"phone": 4, "desktop": 2, "tablet": 5}
HOLDOUT, FIRST_SCORED = 0.3, 300


@pytest.fixture(scope="module")
def traffic():
    """A shaper, and a short log of later auctions without floors."""
    log = complete_log(ContextualMarket(n_bidders=6, n_domains=8, slots_per_day=100), 1, 12_400)
    names = {"country": "country", "device": "device", "domain": "domain", "ad_unit": "size"}
    log = replace(
        log,
        bidder_names=BIDDERS,
        auction="first_price",
        reserves=np.zeros(log.n_slots),
        features={new: log.features[old] for new, old in names.items()},
        feature_levels={new: log.feature_levels[old] for new, old in names.items()},
    )
    shaper = fit(log.between(0, 12_000), auction="first_price", share=0.65, holdout=HOLDOUT)
    return shaper, log.between(12_000, 12_400)


def request_of(log, slot):
    """Beside the slot's ad unit there is a second, which the rules do not know."""
    value = {name: log.feature_levels[name][int(of[slot])] for name, of in log.features.items()}
    bids = dict(zip(BIDDERS, log.to_arrays(slot, slot + 1)[0].tolist(), strict=True))
    device = {"geo": {"country": value["country"]}, "devicetype": DEVICE_TYPES[value["device"]]}
    return {
        "bids": {value["ad_unit"]: bids, "other": dict.fromkeys(BIDDERS, 0)},
        "ortb2": {"device": device, "site": {"domain": value["domain"]}},
    }


def run(rules, requests, *page):
    assert (HARNESS / "node_modules").exists(), "`make test-integration` installs Prebid.js"
    lines = "\n".join(map(json.dumps, requests))
    command = ["node", HARNESS / "run.mjs", rules, *page]
    done = subprocess.run(command, input=lines, capture_output=True, encoding="utf-8", timeout=300)
    assert done.returncode == 0, done.stderr
    events = [json.loads(line) for line in done.stdout.split("\n")[:-1]]
    assert len(events) == len(requests)
    return events


def group_of(event):
    return event["args"]["analyticsLabels"][f"{event['args']['auctionId']}-callout"]


@pytest.mark.parametrize("by", [["country", "domain", "ad_unit"], ["country", "device"]], ids=str)
def test_prebid_js_calls_the_bidders_that_the_export_scored(traffic, by, tmp_path):
    shaper, log = traffic
    exported, rules = export(shaper, format="prebid-js", log=log, by=by), tmp_path / "rules.json"
    exported.save(rules)
    assert exported.summary["keys"] == by
    requests = [request_of(log, slot) for slot in range(FIRST_SCORED, log.n_slots)]
    events = run(rules, requests)

    held = [at for at, event in enumerate(events) if group_of(event) == "holdout"]
    assert len(held) / len(events) == pytest.approx(HOLDOUT, abs=0.12)
    for at in held:
        assert [sorted(called) for called in events[at]["called"].values()] == [sorted(BIDDERS)] * 2

    # The score is an expectation over the group, so the holdout is run again until it is shaped.
    shaped = list(events)
    while again := [at for at, event in enumerate(shaped) if group_of(event) == "holdout"]:
        repeats = again * 4
        for at, event in zip(repeats, run(rules, [requests[at] for at in repeats]), strict=True):
            shaped[at] = event if group_of(event) == "shaped" else shaped[at]
    called = np.array([np.isin(BIDDERS, next(iter(event["called"].values()))) for event in shaped])
    bids, row = log.to_arrays(FIRST_SCORED), exported.summary["estimates"][0]
    lost = 1 - (bids * called).max(axis=1).sum() / bids.max(axis=1).sum()
    assert row["calls_saved"] == pytest.approx((1 - HOLDOUT) * (1 - called.mean()))
    assert row["revenue_kept"] == pytest.approx(1 - (1 - HOLDOUT) * lost)
    assert len(np.unique(called, axis=0)) > 3


def test_its_log_leads_back_to_estimate(traffic, tmp_path):
    shaper, log = traffic
    rules = tmp_path / "rules.json"
    export(shaper, format="prebid-js", by=["country", "device"]).save(rules)
    requests = [request_of(log, slot) for slot in range(log.n_slots)]
    for request in requests:
        del request["bids"]["other"]
    events = run(rules, requests)
    (tmp_path / "live.jsonl").write_text("\n".join(map(json.dumps, events)))

    live = read_log(tmp_path / "live.jsonl", features=["country", "device"])
    assert live.n_slots == log.n_slots
    assert live.holdout.sum() == sum(group_of(event) == "holdout" for event in events)
    truth = estimate(log, rules, auction="first_price").summary["estimates"][-1]
    found = estimate(live, ["logged", rules], auction="first_price").summary["estimates"]
    for row in (found[0], found[-1]):
        assert (row["method"], row["against"]) == ("holdout", "all")
        assert row["revenue_kept_low"] < truth["revenue_kept"] < row["revenue_kept_high"]
        assert row["calls_saved"] == pytest.approx(truth["calls_saved"], abs=0.06)


@pytest.mark.parametrize("by", [[], ["country"], ["country", "device"]], ids=str)
def test_overlapping_auctions_all_log_their_group(traffic, by, tmp_path, monkeypatch):
    shaper, log = traffic
    monkeypatch.setenv("OVERLAP", "1")
    export(shaper, format="prebid-js", by=by).save(rules := tmp_path / "rules.json")
    manual = (Path(__file__).parents[2] / "docs" / "exports.md").read_text()
    (page := tmp_path / "page.js").write_text(re.search("```js\n(.*?)```", manual, re.S)[1])
    requests = [request_of(log, slot) for slot in range(60)]
    for request in requests:
        del request["bids"]["other"]

    def read(events):
        (tmp_path / "live.jsonl").write_text("\n".join(map(json.dumps, events)))
        return read_log(tmp_path / "live.jsonl")

    without, events = run(rules, requests), run(rules, requests, page)
    assert [event["called"] for event in events] == [event["called"] for event in without]
    assert np.sum(read(without).holdout_probabilities == 0) == 40  # the module keeps one label
    assert read(events).holdout_probabilities is None
    groups = [(group_of(event), len(*event["called"].values())) for event in events]
    assert {count for group, count in groups if group == "holdout"} == {len(BIDDERS)}
    assert min(count for group, count in groups if group == "shaped") < len(BIDDERS)
    assert read(events).holdout.sum() == sum(group == "holdout" for group, _ in groups)
