"""Shading, budgets and goals, against the plain oracle and against theory."""

import numpy as np
import pytest

import oracle
from bidding.plain_bidders import Chaser, Pacer, Shader, Truthful
from callout_gym import Budgets, Goals, Shading
from playing import replay_env

SLOTS, N = 650, 5
SIZES = np.array([0.11, 0.37, 0.93, 1.7, 4.1])
CASES = {
    "shading": lambda: (Shading(), [Shader() for _ in SIZES]),
    "budgets": lambda: (Budgets(sizes=SIZES), [Pacer(4 * s * SLOTS / N, SLOTS) for s in SIZES]),
    "goals": lambda: (Goals(sizes=SIZES), [Chaser(size * 100 / N) for size in SIZES]),
    "mixed, with other dials": lambda: (
        [
            Shading(multipliers=0.4, step=0.5, memory=0.3, epoch=30),
            Budgets(budgets=SIZES * 100, multipliers=0.8, step=0.6, min_multiplier=0.5, epoch=45),
            None,
            {
                "kind": "goals",
                "goals": 77.7,
                "multipliers": 1.2,
                "max_multiplier": 1.5,
                "epoch": 60,
            },
            "shading",
        ],
        [
            Shader(0.4, 0.5, 0.3, 30),
            Pacer(37, SLOTS, 0.8, 0.6, 0.5, 45),
            Truthful(),
            Chaser(77.7 * 60 / SLOTS, 1.2, 0.2, 1.5, 60),
            Shader(),
        ],
    ),
}


@pytest.mark.parametrize("feedback", ["called", "full"])
@pytest.mark.parametrize(
    ("case", "auction"),
    [(case, "first_price") for case in CASES]
    + [("budgets", "second_price"), ("goals", "second_price")],
)
def test_each_rule_agrees_with_the_plain_oracle(case, auction, feedback):
    rng = np.random.default_rng(len(case))
    values = rng.lognormal(0.5, 0.7, (SLOTS, N)) * (rng.random((SLOTS, N)) < 0.8)
    reserves = rng.choice([0, 0.5, 1.0], SLOTS)
    rule, bidders = CASES[case]()
    env = replay_env(values, reserves, bidding=rule, auction=auction, feedback=feedback)
    env.reset(seed=0)
    expected, found = [], []
    for slot, (row, reserve) in enumerate(zip(values, reserves, strict=True)):
        calls = rng.random(N) < 0.7
        bids = [bidder.bid(row[i], reserve, slot) for i, bidder in enumerate(bidders)]
        made = {i: bids[i] for i in range(N) if calls[i]}
        rivals, price = oracle.eligible(made, reserve), oracle.revenue(made, reserve, auction)
        winner = max(rivals, key=rivals.get, default=-1)
        for i, bidder in enumerate(bidders):
            others = [bid for rival, bid in rivals.items() if rival != i]
            bidder.learn(slot, row[i] * calls[i], reserve, others, price if i == winner else None)
        shown = bids * (calls | (feedback == "full"))
        welfare = row[winner] - price if winner >= 0 else 0
        expected.append([winner, price, welfare, *shown, *(each.multiplier for each in bidders)])
        info = env.step(calls)[4]
        outcome = [info[key] for key in ("winner", "revenue", "welfare")]
        found.append([*outcome, *info["bids"], *env.bidder_states.multiplier])
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)
    assert len(np.unique(np.array(found)[:, -N:])) > 5  # the multipliers did move
