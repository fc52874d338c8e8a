import numpy as np
import pytest

from callout_agents.learned import callbacks
from callout_agents.policies.network.network import SHAPES, Weights

DRAWN = []


@pytest.fixture(autouse=True)
def first_curve_only(monkeypatch):
    """Every validation makes its figure, and only the first is drawn, which is what takes time."""
    draw = callbacks.as_png

    def as_png(figure):
        if not DRAWN:
            DRAWN.append(draw(figure))
        return DRAWN[0]

    monkeypatch.setattr(callbacks, "as_png", as_png)


@pytest.fixture
def weights():
    """A network in which every weight matters."""
    rng = np.random.default_rng(0)
    return Weights(*(rng.normal(0, 0.4, shape).astype(np.float32) for shape in SHAPES))


@pytest.fixture
def sb3():
    return pytest.importorskip("stable_baselines3", reason="needs the rl extra")
