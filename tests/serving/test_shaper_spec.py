"""This release decides as the stored test vectors say. `tests/runtimes` holds the ports to them."""

import json
from pathlib import Path

import pytest

from callout_agents import Shaper
from callout_agents.schemas.shaper import Quotas
from callout_agents.serving.shaper import model_of
from callout_agents.serving.vectors import server_for_vectors

SAMPLES = sorted(path.parent for path in Path(__file__).parents[1].glob("formats/*/vectors.json"))


@pytest.mark.parametrize("folder", SAMPLES, ids=lambda folder: folder.name)
def test_the_stored_vectors_hold_before_and_after_a_save(folder, tmp_path):
    Shaper.load(folder).save(tmp_path)
    for shaper in (Shaper.load(folder), Shaper.load(tmp_path)):
        for run in json.loads((folder / "vectors.json").read_text())["runs"]:
            server = server_for_vectors(model_of(shaper), run["quotas"] and Quotas(**run["quotas"]))
            for case in run["cases"]:
                given = map(case.get, ("request", "bidders", "today", "must_call"))
                found = server.decide(*given)
                assert (found.called, found.holdout) == (case["called"], case["holdout"])
                assert found.probabilities == pytest.approx(case["probabilities"], abs=1e-3)
                assert found.holdout_probability == pytest.approx(case["holdout_probability"])
        assert server.counts["paced"] > 5
