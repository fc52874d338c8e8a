import numpy as np
import pytest

from callout_gym import CalloutEnv
from playing import play


@pytest.mark.parametrize("n", [1, 7, 8, 9, 16, 21])
def test_history_reaches_the_observation_for_any_number_of_bidders(n):
    """It is transposed in tiles of eight bidders, the last of which overlaps."""
    env = CalloutEnv(market={"kind": "lognormal", "n_bidders": n}, horizon=9)
    run = play(env, lambda obs, info: np.arange(n) % 10 >= info["slot"])
    views, calls = env.settings.unpack(run["obs"][-1]), run["called"].sum(axis=0)
    np.testing.assert_allclose(views.bid, run["bids"].sum(axis=0) / calls, rtol=1e-6)
    np.testing.assert_allclose(views.uncertainty, (1 + calls) ** -0.5, rtol=1e-6)
    assert (views.quota_left == 1).all()
