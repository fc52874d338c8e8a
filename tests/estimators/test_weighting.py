"""The estimators are unbiased: every outcome of a tiny throttle is listed, and weighted exactly."""

import itertools
import math
from dataclasses import fields, replace

import numpy as np
import pytest

from callout_agents.estimators.evidence import Absence, EstimatorChoice, Method
from callout_agents.estimators.weighting import Weighting
from callout_agents.serving.calls import Calls
from callout_gym import BidLog
from callout_gym.logs.schema import Status


def subsets(probabilities):
    """Each set of independent calls, and its probability."""
    for called in itertools.product([False, True], repeat=len(probabilities)):
        if chance := math.prod(
            p if made else 1 - p for p, made in zip(probabilities, called, strict=True)
        ):
            yield np.array(called), chance


def payments(bids, reserve, called, first_price, floors=0):
    """What each bidder pays in one auction. No two bids are equal."""
    ranked = sorted((bid for bid in bids[called] if bid > 0 and bid >= reserve), reverse=True)
    if not ranked:
        return np.zeros(len(bids))
    price = ranked[0] if first_price else np.maximum([*ranked, reserve][1], floors)
    return (bids == ranked[0]) * price


def mean_estimate(bids, reserve, throttle, holdout, evidence, first_price, outcome_of):
    """The exact mean of each bidder's estimated payments, and of the estimated calls."""
    worlds = [(called, False, (1 - holdout) * chance) for called, chance in subsets(throttle)]
    worlds += [(np.ones(len(bids), bool), True, holdout)] * (holdout > 0)
    called, held, probabilities = map(np.array, zip(*worlds, strict=True))
    block = replace(
        BidLog.from_arrays(called * bids, reserve),
        statuses=np.where(called, Status.BID, Status.NOT_CALLED).ravel().astype(np.uint8),
        call_probabilities=np.tile(throttle, len(worlds)),
        holdout=held,
    )
    weighting = Weighting(block, evidence, first_price)
    outcome = outcome_of(weighting, len(worlds))
    weights = outcome.payments * probabilities[weighting.bid_slots]
    paid = np.bincount(block.bidders[weighting.ranked.rows], weights, len(bids))
    return paid, outcome.calls @ probabilities[weighting.slots]


def evidence_of(method, **given):
    flags = {field.name: False for field in fields(EstimatorChoice)}
    return EstimatorChoice(**flags | {"method": method, "absence": Absence.NO_CANDIDATE} | given)


CASES = {
    "probabilities": (Method.PROPENSITY, 0.0, False, False),
    "probabilities and a holdout": (Method.PROPENSITY, 0.1, True, False),
    "calls that only the holdout makes": (Method.PROPENSITY, 0.1, True, True),
    "holdout rows without probabilities": (Method.PROPENSITY, 0.1, False, False),
    "the holdout, paired": (Method.HOLDOUT, 0.2, True, True),
    "the holdout alone": (Method.HOLDOUT, 0.2, False, True),
}


@pytest.mark.parametrize("first_price", [True, False])
@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("seed", range(6))
def test_the_mean_over_every_throttle_is_the_truth(seed, case, first_price):
    method, holdout, has_holdout_probabilities, has_zeros = CASES[case]
    rng = np.random.default_rng(seed)
    bids, reserve = rng.lognormal(size=5) * (rng.random(5) < 0.85), rng.choice([0, 0.6])
    throttle = rng.choice([0.0 if has_zeros else 0.05, 0.3, 0.7, 1.0], 5)
    policy, its_holdout = rng.choice([0, 0.25, 0.8, 1], 5), rng.choice([0, 0.3])
    evidence = evidence_of(
        method, holdout_share=holdout, has_holdout_probabilities=has_holdout_probabilities
    )

    def truth(probabilities, everyone):
        worlds = [(called, (1 - everyone) * chance) for called, chance in subsets(probabilities)]
        worlds.append((np.ones(5, bool), everyone))
        paid = sum(chance * payments(bids, reserve, made, first_price) for made, chance in worlds)
        return paid, sum(chance * made.sum() for made, chance in worlds)

    def of_policy(weighting, count):
        return weighting.outcome(Calls(np.tile(policy, count), its_holdout))

    for outcome_of, expected in (
        (of_policy, truth(policy, its_holdout)),
        (lambda weighting, _: weighting.everyone, truth(np.ones(5), 0)),
        (lambda weighting, _: weighting.logged(), truth(throttle, holdout)),
        (lambda weighting, _: weighting.paired_base(), truth(throttle, holdout)),
    ):
        found = mean_estimate(bids, reserve, throttle, holdout, evidence, first_price, outcome_of)
        np.testing.assert_allclose(found[0], expected[0], atol=1e-10)
        assert found[1] == pytest.approx(expected[1])


@pytest.mark.parametrize("first_price", [True, False])
@pytest.mark.parametrize("traffic", [0.1, 0.6, 1.0])
@pytest.mark.parametrize("seed", range(5))
def test_the_mean_over_every_draw_of_a_rollout_is_the_truth(seed, traffic, first_price):
    """Some bids have floors of their own."""
    rng, everyone, holdout = np.random.default_rng(seed), np.ones(5, bool), 0.1
    bids, today = 0.1 + rng.lognormal(size=5), rng.random(5) < 0.6
    floors, shaper = np.maximum(bids * rng.choice([0, 0.8], 5), 0.1), rng.choice([0.02, 0.5, 1], 5)
    policy = rng.choice([0, 0.25, 1], 5)
    worlds = [(made, False, True, traffic * (1 - holdout) * p) for made, p in subsets(shaper)]
    worlds += [(everyone, True, True, traffic * holdout)]
    worlds += [(today, False, False, 1 - traffic)] * (traffic < 1)
    called, held, shaped, weights = map(np.array, zip(*worlds, strict=True))
    block = replace(
        BidLog.from_arrays(called * bids, 0.1),
        statuses=np.where(called, Status.BID, Status.NOT_CALLED).ravel().astype(np.uint8),
        floors=np.tile(floors, len(worlds)),
        call_probabilities=np.where(shaped[:, np.newaxis], shaper, today).ravel(),
        holdout=held,
        holdout_probabilities=holdout * shaped,
        called_today=np.tile(today, len(worlds)),
        shaped=shaped,
        shaped_probabilities=np.full(len(worlds), traffic),
    )
    evidence = evidence_of(Method.PROPENSITY, has_holdout_probabilities=True, is_rollout=True)
    weighting = Weighting(block, evidence, first_price)

    def truth(probabilities):
        return sum(
            p * payments(bids, 0.1, made, first_price, floors).sum()
            for made, p in subsets(probabilities)
        )

    a_filter = Calls(np.tile(policy * today, len(worlds)), 0.3, is_filter=True)
    arms = Weighting(block, replace(evidence, has_unknown_calls=True), first_price)
    for outcome, expected in (
        (weighting.outcome(Calls(np.tile(policy, len(worlds)))), truth(policy)),
        (weighting.outcome(a_filter), 0.7 * truth(policy * today) + 0.3 * truth(today)),
        (weighting.today, truth(today)),
        (weighting.paired_base(), truth(today)),
        (arms.paired_base(), truth(today)),
        (weighting.shaped(), 0.9 * truth(shaper) + 0.1 * truth(everyone)),
    ):
        assert outcome.payments @ weights[weighting.bid_slots] == pytest.approx(expected)
