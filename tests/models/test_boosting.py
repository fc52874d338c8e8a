"""The model of bids, against LightGBM itself and against distributions that are known."""

from dataclasses import replace

import lightgbm
import numpy as np
import pytest

from callout_agents.models.boosting import BoostedBidModel, _corrected
from callout_agents.models.encoding import UNSEEN, Column, Feature
from callout_agents.models.trees import read_trees, train_trees
from callout_gym import BidLog


@pytest.mark.parametrize("binary", [True, False])
def test_the_kernel_walks_the_trees_as_lightgbm_does(binary):
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(6000, 4)).round(1).astype(np.float32)
    signal = 2 * np.sign(inputs[:, 1] * (inputs[:, 2] + 1)) + rng.logistic(size=6000)
    text = train_trees(inputs, 1.0 * (signal > 0) if binary else signal, 0.0, binary=binary)
    expected = lightgbm.Booster(model_str=text).predict(inputs, raw_score=True, num_threads=1)
    assert expected.std() > 0.5
    np.testing.assert_allclose(_corrected(read_trees(text, 4), inputs) - inputs[:, 0], expected)
    with pytest.raises(ValueError, match="other than this model's inputs"):
        read_trees(text, 2)


def test_it_recovers_known_distributions():
    rng, count = np.random.default_rng(1), 12_000
    place, odd = rng.integers(3, size=count), rng.integers(2, size=count)
    probabilities = np.array([[0.1, 0.5, 0.3, 0.6], [0.6, 0.02, 0.3, 0.6], [0.3, 0.3, 0.9, 0.6]])[
        place
    ]
    # Only trees can learn this: it takes two features at once.
    log_means = np.array([0.0, 1.0, -1.0, 0.5]) + (odd == (place == 0))[:, np.newaxis]
    noise = rng.normal(0, [0.2, 0.4, 0.6, 0.3], (count, 4)) + rng.normal(0, 0.5, (count, 1))
    log = replace(
        BidLog.from_arrays(np.exp(log_means + noise) * (rng.random((count, 4)) < probabilities)),
        features={"place": 1.0 * place, "odd": 1.0 * odd},
        feature_levels={"place": ("a", "b", "c")},
    )
    model = BoostedBidModel.train(log)
    found = model.forecast(model.encoding.encode(log))
    assert abs(found.probabilities - probabilities.ravel()).mean() < 0.02
    assert (
        np.average(abs(found.log_means - log_means.ravel()), weights=probabilities.ravel()) < 0.09
    )
    assert found.common_sd == pytest.approx(0.5, abs=0.05)
    assert model.log_sds[:4] == pytest.approx([0.2, 0.4, 0.6, 0.3], abs=0.09)


def test_a_feature_of_noise_is_shrunk_away():
    rng = np.random.default_rng(2)
    log = BidLog.from_arrays(1.0 * (rng.random((3000, 3)) < 0.3))
    model = BoostedBidModel.train(
        log := replace(log, features={"id": 1.0 * rng.integers(300, size=3000)})
    )
    assert model.forecast(model.encoding.encode(log)).probabilities.std() < 0.02


def test_levels_mean_the_same_in_another_log():
    nan = np.nan
    category = Feature.from_column(
        "x", Column(np.array([0.0] * 3 + [2.0] * 3 + [1.0]), ["7", "rare", "DE"]), 9
    )
    assert category.encode(Column(np.array([0, 1, 2, nan]), ["DE", "7", "rare"]))[0].tolist() == [
        1,
        0,
        UNSEEN,
        2,
    ]
    assert category.encode(Column(np.array([7, 8, nan])))[0].tolist() == [0, UNSEEN, 2]
    whole = Feature.from_column("x", Column(np.array([5.0, 9.0] * 3)), 9)
    assert whole.encode(Column(np.array([0, 1, 2.0]), ["9", "6", "word"]))[0].tolist() == [
        1,
        UNSEEN,
        2,
    ]
