"""A port that follows docs/shaper-spec.md decides as the test vectors say."""

import json
from dataclasses import replace
from pathlib import Path

import pytest

from callout_agents import Shaper, fit
from callout_agents.schemas.shaper import Quotas
from callout_agents.serving.pacing import Pacer
from callout_agents.serving.server import Server
from callout_agents.serving.shaper import model_of
from callout_agents.shaping.simulation import complete_log
from callout_gym import ContextualMarket, read_log
from serving.plain_shaper import PlainShaper

FORMATS = Path(__file__).parents[1] / "formats"


def runs_in(folder):
    return json.loads((folder / "vectors.json").read_text())["runs"]


def check(found, case):
    tolerances = {"chances": 1e-9, "log_means": 1e-9, "probabilities": 1e-3}
    tolerances |= {"holdout_probability": 1e-3}
    tolerances["values"] = 1e-3 * max(case.get("values", {}).values(), default=0)
    for name in found.keys() & case.keys():
        expected = case[name]
        if name in tolerances:
            expected = pytest.approx(expected, abs=tolerances[name], rel=0)
        assert found[name] == expected, (name, case["request"])


def check_port(folder):
    for run in runs_in(folder):
        port = PlainShaper(folder, run["quotas"])
        for case in run["cases"]:
            check(port.decide(case["request"], case["bidders"], case.get("today")), case)


@pytest.mark.parametrize("name", ["shaper-1", "shaper-2-filter", "shaper-2-replacement"])
def test_the_stored_vectors_hold_for_a_port_and_for_this_release(name):
    check_port(FORMATS / name)
    for run in runs_in(FORMATS / name):
        quotas = run["quotas"] and Quotas(**run["quotas"])
        model = replace(model_of(Shaper.load(FORMATS / name)), quotas=quotas)
        server = Server(model, quotas and Pacer(quotas, is_first=True))
        for case in run["cases"]:
            check(vars(server.decide(case["request"], case["bidders"], case.get("today"))), case)
    assert server.counts["paced"] > 5


@pytest.mark.parametrize(
    ("auction", "n_bidders", "by_segment"),
    [("first_price", 52, False), ("second_price", 7, False), ("first_price", 5, True)],
)
def test_a_port_matches_the_vectors_of_a_new_shaper(auction, n_bidders, by_segment, tmp_path):
    log = complete_log(ContextualMarket(n_bidders=n_bidders, n_domains=20), 1, 40_000 // n_bidders)
    if by_segment:
        log = read_log(replace(log, bidder_features={}).to_frame(), segment_by=["country", "size"])
    limits = {"always_call": log.bidder_names[0], "min_share": {log.bidder_names[1]: 0.6}}
    Shaper.save(fit(log, auction=auction, share=0.5, holdout=0.2, **limits), tmp_path)
    check_port(tmp_path)
    assert any(case["holdout"] for run in runs_in(tmp_path) for case in run["cases"])
    if by_segment:
        request = {"auction_id": "a", "timestamp": 0, "country": "DE", "size": "320x50"}
        bidders, shaper = {name: {} for name in log.bidder_names}, Shaper.load(tmp_path)
        decision = shaper.decide(request, bidders)
        check(vars(decision), PlainShaper(tmp_path, None).decide(request, bidders))
        assert "unknown segment" not in shaper.counts
        assert decision.rows()[0]["size"] == "320x50"
