import numpy as np
import pytest
from scipy.stats import norm, trim_mean

from callout_agents.stats.aggregates import interquartile_mean, performance_profile


@pytest.mark.parametrize("seed", range(3))
def test_the_interquartile_mean_is_scipys_trimmed_mean(seed):
    scores = np.random.default_rng(seed).lognormal(size=(5, 2, 8))
    assert interquartile_mean(list(scores)).value == pytest.approx(trim_mean(scores.ravel(), 0.25))


def test_a_task_with_more_runs_counts_no_more():
    few, many = np.random.default_rng(0).normal([[[0]], [[1]]], size=(2, 1, 8))
    repeated = interquartile_mean([few, np.repeat(many, 5, axis=0)])
    assert repeated.value == pytest.approx(interquartile_mean([few, many]).value)


def test_differences_between_tasks_do_not_widen_the_interval():
    tasks = [np.full((2, 8), level) for level in (0.0, 0.3, 0.5, 4.0)]
    assert interquartile_mean(tasks) == pytest.approx((0.4, 0.4, 0.4))


def test_the_interval_has_the_width_of_the_true_sampling_error():
    draws = np.random.default_rng(1).normal(size=(2000, 4, 1, 32))
    true_width = 2 * norm.ppf(0.975) * trim_mean(draws.reshape(2000, -1), 0.25, axis=1).std()
    found = [interquartile_mean(list(tasks)) for tasks in draws[:12]]
    assert np.mean([one.high - one.low for one in found]) == pytest.approx(true_width, rel=0.1)


def test_runs_that_differ_widen_the_interval():
    found = interquartile_mean([np.repeat([[0.0], [1.0], [2.0]], 32, axis=1)])
    assert found.high - found.low > 1


def test_a_worked_profile():
    tasks = [np.array([[0.2, 0.4, 0.6, 1.2]]), np.array([[1.1, 1.3]])]
    above, low, high = performance_profile(tasks, np.array([0.0, 0.5, 1.0, 1.3]))
    assert above == pytest.approx([1, 0.75, 0.625, 0])
    assert np.all((low <= above + 1e-12) & (above <= high + 1e-12))
    assert low[1] == pytest.approx(0.5)  # only the first task is in doubt there
