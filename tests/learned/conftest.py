import numpy as np
import pytest

from callout_agents.policies.network.network import SHAPES, Weights


@pytest.fixture
def weights():
    """A network in which every weight matters."""
    rng = np.random.default_rng(0)
    return Weights(*(rng.normal(0, 0.4, shape).astype(np.float32) for shape in SHAPES))


@pytest.fixture
def sb3():
    return pytest.importorskip("stable_baselines3", reason="needs the rl extra")
