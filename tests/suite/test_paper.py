"""`callout reproduce`."""

import json
from pathlib import Path

import numpy as np
import pytest

from callout_agents.suite.paper.checks import above, below, conclude, ratio
from callout_agents.suite.paper.recipe import apply_recipe
from callout_gym import BidLog, CalloutError, write_log

LOG = BidLog.from_arrays([[2, 0, 0], [0, 6, 0], [4, np.nan, 0]] * 20, reserves=[2, 2, 1] * 20)


@pytest.mark.integration
def test_the_command_tests_every_claim(callout):
    write_log(LOG, "log.csv")
    status, out, err = callout("reproduce", "--seeds", 3, "--log", "log.csv", "--out", "paper")
    claims = json.loads(Path("paper/claims.json").read_text())
    assert (status, len(claims)) == (0, 11)
    page = Path("paper/report.html").read_text()
    for claim in claims:
        passed = [check["passed"] for check in claim["checks"]]
        assert claim["outcome"] == (
            "holds" if all(passed) else "partly" if any(passed) else "fails"
        )
        assert claim["claim"] in out
        assert f"{sum(passed)} of {len(passed)} checks" in claim["evidence"]
    assert claims[0]["outcome"] == "partly"  # spd is in the last tier, and beats rnk
    assert page.count("<img") == 30
    for name in ("reserve", "sigma", "horizon", "real_data"):
        assert Path(f"paper/{name}.png").read_bytes().startswith(b"\x89PNG")
    assert "invents demand" in err


def test_a_check_needs_its_whole_interval():
    base = np.array([10.0, 11, 12, 13])
    clear, noisy = (ratio(np.array(own), base) for own in ([12, 13, 14, 15], [15, 8, 16, 15]))
    checks = [above("clear", clear), above("noisy", noisy), below("clear", clear)]
    outcomes = [conclude("", "", own)["outcome"] for own in (checks[:1], checks, checks[1:])]
    assert outcomes == ["holds", "partly", "fails"]


def test_the_recipe_divides_by_the_reserve_and_resamples_positive_bids():
    filled = apply_recipe(LOG, None, seed=0)[0]
    bids = filled.to_arrays()
    assert (bids[0, 0], bids[2, 0]) == (1, 4)
    assert [set(own) for own in bids[1::3].T] == [{1, 4}, {3}, {0}]
    assert set(filled.reserves) == {1}
    with pytest.raises(CalloutError, match="above 0, not 0"):
        apply_recipe(LOG, 0, seed=0)
