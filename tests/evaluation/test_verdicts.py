import numpy as np
import pytest
from scipy import stats

from callout_agents import evaluate
from callout_agents.evaluation.verdicts import judge
from callout_agents.stats.intervals import Estimate, Sampling

UP, DOWN, OPEN = Estimate(2, 1, 3), Estimate(-3, -4, -2), Estimate(0, -2, 2)


@pytest.mark.parametrize(
    ("on_rqt", "on_gra", "welfare", "first_price", "verdict"),
    [
        (UP, UP, UP, False, "yes"),
        (UP, UP, Estimate(-0.5, -0.9, -0.1), False, "yes"),  # within 1% of 100
        (UP, UP, DOWN, False, "no"),
        (UP, Estimate(0, 0, 0), UP, False, "no"),
        (OPEN, DOWN, UP, False, "no"),
        (UP, OPEN, UP, False, "unclear"),
        (UP, UP, OPEN, False, "unclear"),
        (Estimate(2), Estimate(2), Estimate(2), False, "unclear"),
        (UP, UP, Estimate(0, 0, 0), True, "revenue_only"),
        (DOWN, UP, Estimate(0, 0, 0), True, "no"),
    ],
)
def test_the_verdict_table(on_rqt, on_gra, welfare, first_price, verdict):
    assert judge(on_rqt, on_gra, welfare, 100, first_price)[0] == verdict


def test_an_interval_is_that_of_scipys_paired_test():
    results = evaluate(["rqt", "gra", "sha"], market="paper", shares=[0.1])
    revenue = results.runs.pivot(index="seed", columns="policy", values="revenue")
    sha = results.verdicts.iloc[2]
    expected = stats.ttest_rel(revenue.sha, revenue.gra).confidence_interval()
    assert (sha.gain_on_gra_low, sha.gain_on_gra_high) == pytest.approx(expected)
    assert results.verdicts.verdict.tolist() == ["baseline", "baseline", "yes"]


def test_the_ends_of_a_ratios_interval_are_just_rejected_and_it_covers_the_truth():
    rng, sampling, covered = np.random.default_rng(0), Sampling(np.ones(10), 1), 0
    for _ in range(1000):
        base = rng.normal(10, 2, 10)
        samples = 1.5 * base + rng.normal(0, 2, 10)
        _, low, high = sampling.ratio(samples, base)
        covered += low <= 1.5 <= high
    assert 930 <= covered <= 970
    for end in (low, high):
        assert stats.ttest_rel(samples, end * base).pvalue == pytest.approx(0.05)
