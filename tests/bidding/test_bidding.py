"""Shading, budgets and goals, against the plain oracle and against theory."""

import json
import pickle

import gymnasium as gym
import numpy as np
import pytest

import oracle
from bidding.plain_bidders import Chaser, Pacer, Shader, Truthful
from callout_agents import evaluate
from callout_gym import (
    Budgets,
    CalloutEnv,
    CalloutError,
    CalloutVectorEnv,
    Goals,
    Market,
    Shading,
    Slots,
)
from callout_gym.engine import threads
from playing import REACTING_IDS, SMALL, assert_same, lumpy_slots, play, replay_env, scheduled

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


class Uniform(Market):
    n_bidders = 2

    def draw_slots(self, bidders, draws, count):
        return Slots(draws.uniform("value", count, self.n_bidders))


def call_everyone(env, seed=0):
    return play(env, lambda obs, info: np.ones(env.action_space.shape, bool), seed)


@pytest.mark.parametrize(("first", "slots"), [(0.7, 3000), (0.1, 8000)])  # rising is slower
def test_two_uniform_bidders_settle_near_half_their_values(first, slots):
    rules = {"market": Uniform(), "auction": "first_price", "horizon": slots}
    lanes = CalloutVectorEnv(16, bidding=Shading(multipliers=first), **rules)
    run = call_everyone(lanes)
    assert lanes.bidder_states.multiplier.mean() == pytest.approx(0.5, abs=0.03)
    assert run["revenue"][-1000:].mean() == pytest.approx(1 / 3, abs=0.02)  # as in second price
    assert (run["revenue"] + run["welfare"])[-1000:].mean() == pytest.approx(2 / 3, abs=0.01)


@pytest.mark.parametrize("auction", ["first_price", "second_price"])
def test_no_budget_is_overspent_even_by_rounding(auction):
    rule = Budgets(per_slot=0.02, step=0)
    lanes = CalloutVectorEnv(300, market=Uniform(), horizon=100, bidding=rule, auction=auction)
    run, states = call_everyone(lanes), lanes.bidder_states
    paid = (run["revenue"][..., None] * (run["winner"][..., None] == [0, 1])).cumsum(axis=0)[-1]
    np.testing.assert_array_equal(paid, states.spend)
    assert (paid <= states.budget).all()
    assert (states.budget_spent > 0.999).mean() > 0.4


def test_drawn_sizes_set_budgets_and_goals_and_a_fraction_follows_the_rule():
    def states(bidding, seed=0, **market):
        env = CalloutEnv(market={"kind": "lognormal", "n_bidders": 900, **market}, bidding=bidding)
        env.reset(seed=seed)
        return env.bidder_states

    sizes = states("budgets").budget / (4 * 20_000 / 900)
    assert (np.log(sizes).mean(), np.log(sizes).std()) == pytest.approx((-0.5, 1), abs=0.1)
    some = states(Goals(fraction=1 / 3))
    has_goal = some.rule == "goals"
    assert (has_goal.sum(), set(some.rule)) == (300, {"goals", "value"})
    np.testing.assert_allclose(some.goal, np.where(has_goal, sizes * 20_000 / 900, np.nan))
    assert (states("goals", 1).goal != states("goals", 0).goal).all()
    np.testing.assert_array_equal(*(states("goals", s, population_seed=3).goal for s in (0, 1)))
    assert states(None) is None


@pytest.mark.parametrize(
    ("rule", "value"),
    [
        (Shading(multipliers=0.3, step=0, from_bids=True), 0.7 + 2.3 / 0.3),
        (Budgets(multipliers=0.3, budgets=1e9, step=0, from_bids=True), 10),
        (Goals(multipliers=1.5, goals=1e9, step=0, from_bids=True), 2),
    ],
)
def test_values_worked_out_from_a_logs_bids_give_those_bids_back(rule, value):
    bids, reserves, _ = lumpy_slots(np.random.default_rng(0), 300, 4)
    bids[0], reserves[0] = [3, 0, 0, 0], 0.7
    fixed, reacting = (
        call_everyone(replay_env(bids, reserves, auction="first_price", bidding=bidding))
        for bidding in (None, rule)
    )
    np.testing.assert_allclose(reacting["revenue"], fixed["revenue"], rtol=1e-12)
    assert reacting["welfare"][0] == pytest.approx(value - 3)


def test_the_observation_adds_recent_and_overall_activity():
    env = gym.make("CalloutGoals-v0", market=SMALL, horizon=400, feedback="full")
    run = play(env, scheduled(np.random.default_rng(0).random((400, 8)) < np.arange(8) / 8))
    bids, won = run["bids"] * run["called"], run["winner"][:, None] == np.arange(8)
    ratios = {
        "calls": (run["called"], np.ones((400, 8))),
        "bid_rate": (bids > 0, run["called"]),
        "bid_size": (bids, bids > 0),
        "wins": (won, np.ones((400, 8))),
        "spend": (won * run["revenue"][:, None], np.ones((400, 8))),
    }
    for slot in (0, 7, 399):
        views = env.unwrapped.settings.unpack(run["obs"][slot])
        for span, decay in (("recent", 0.5 ** (1 / 100)), ("overall", 1.0)):
            weights = decay ** np.arange(slot, -1, -1)
            for name, parts in ratios.items():
                total, count = (weights @ part[: slot + 1] for part in parts)
                expected = total / np.maximum(count, 1e-9)
                np.testing.assert_allclose(views[f"{name}_{span}"], expected, rtol=1e-6)


def test_without_reactions_the_rest_of_the_observation_is_as_with_fixed_bids():
    fixed, reacting = (
        gym.make("CalloutContext-v0", horizon=50, bidding=bidding)
        for bidding in (None, [None] * 25)
    )
    first, second = call_everyone(fixed), call_everyone(reacting)
    second["obs"] = np.delete(second["obs"], slice(255, 505), axis=1)
    assert_same(first, second)


@pytest.mark.parametrize(
    "rules",
    [
        (Budgets(budgets=[900, 800, 1e3], step=0), Budgets(budgets=[1e4, 5e3, 2e3], step=0)),
        (Goals(goals=[900, 800, 1e3]), Goals(goals=[901, 800, 1e3], multipliers=[1, 1, 1.7])),
    ],
)
def test_hidden_state_shows_in_nothing_until_it_shows_in_a_bid(rules):
    values = np.random.default_rng(0).uniform(1, 2, (90, 3))
    calls = np.arange(90)[:, None] >= [0, 0, 60]
    envs = [replay_env(values, bidding=rule) for rule in rules]
    assert envs[0].settings == envs[1].settings
    runs = [play(env, scheduled(calls)) for env in envs]
    assert_same(*({key: steps[:60] for key, steps in run.items()} for run in runs))
    assert np.array_equal(runs[0]["obs"][60], runs[1]["obs"][60]) == (rules[0].kind == "budgets")


def test_a_value_shows_only_in_welfare():
    values = np.random.default_rng(0).uniform(1, 2, (90, 3))
    first, second = (
        call_everyone(replay_env(values / m, bidding=Budgets(multipliers=m, budgets=1e3)))
        for m in (1, 0.5)
    )
    assert (first.pop("welfare") < second.pop("welfare")).all()
    assert_same(first, second)


def test_a_policy_in_an_evaluation_is_not_told_the_given_budgets():
    seen = []

    def spy(settings, seed):
        seen.append(settings.bidding)
        return lambda obs, info: np.ones(8)

    rule = Budgets(budgets=np.arange(8), step=0.1)
    runs = evaluate({"spy": spy}, market=SMALL, bidding=rule, horizon=300, shares=[1], seeds=1).runs
    assert set(seen) == {Budgets(step=0.1)}
    assert 0 < runs.revenue[0] <= 28


@pytest.mark.parametrize("name", REACTING_IDS)
def test_lanes_threads_and_pickling_change_nothing(name, monkeypatch):
    monkeypatch.setattr(threads, "_MIN_BIDDERS_PER_THREAD", 24)
    monkeypatch.setattr(threads, "_HEAD_START", 0)
    monkeypatch.setattr(threads, "max_threads", lambda: 3)
    lanes, env = gym.make_vec(name, 3, horizon=250), gym.make(name, horizon=250)
    calls = np.random.default_rng(0).random((250, 24)) < 0.2
    call_everyone(lanes, seed=9)  # nothing of an earlier episode may stay
    together = play(lanes, lambda obs, info: calls[info["slot"]], seed=3)
    env.reset(seed=5)
    for slot, action in enumerate(calls):
        env = pickle.loads(pickle.dumps(env)) if slot == 150 else env
        np.testing.assert_array_equal(env.step(action)[0], together["obs"][slot, 2])
    states = (each.unwrapped.bidder_states for each in (env, lanes))
    for alone, batch in zip(*states, strict=True):
        np.testing.assert_array_equal(alone, batch[2])


@pytest.mark.parametrize("bidding", [Shading(), Goals(sizes=3)])
def test_in_first_price_bidders_stay_under_the_status_quo_and_leave_when_squeezed(bidding):
    def participation(policy):
        rules = {"market": Uniform(), "horizon": 1000, "window": 50, "auction": "first_price"}
        env = CalloutEnv(bidding=bidding, retention={}, **rules)
        run = play(env, lambda obs, info: policy)
        return env.participation, run["welfare"].sum()

    probabilities, welfare = participation([1, 1])
    assert probabilities.min() >= 0.8
    assert (welfare > 0) == (bidding.kind == "shading")
    # One who pays more than its values is better off uncalled, so it has no cause to leave.
    assert participation([0, 1])[0][0] == pytest.approx(0.1 if bidding.kind == "shading" else 1)


def test_a_spec_in_json_gives_the_same_environment():
    rules = [
        Shading(multipliers=np.linspace(0.1, 0.8, 8)),
        Goals(fraction=0.5),
        None,
        "budgets",
    ] * 2
    for bidding in (rules, rules[0]):
        env = gym.make("CalloutShading-v0", market=SMALL, horizon=150, bidding=bidding)
        twin = gym.make(gym.envs.registration.EnvSpec.from_json(env.spec.to_json()))
        form = json.loads(json.dumps(env.unwrapped._exchange.settings.bidding.to_json()))
        third = gym.make("CalloutShading-v0", market=SMALL, horizon=150, bidding=form)
        for other in (twin, third):
            assert_same(call_everyone(env), call_everyone(other))


@pytest.mark.parametrize(
    ("bidding", "message"),
    [
        ("shading", "Shading needs a first-price auction.*auction='first_price'"),
        ([None] * 7 + [Shading()], "Shading needs a first-price auction"),
        ({"kind": "shading", "multipliers": 1.2}, r"Shading's multipliers must be .* 1\], not 1.2"),
        ({"kind": "shading", "memory": -1}, r"Shading's memory must be a number in \[0, 1\]"),
        ({"kind": "budgets", "budgets": [1, np.nan]}, "Budgets's budgets must be .*, not nan"),
        ({"kind": "budgets", "sizes": [1, 2]}, "sizes must be one number or 8, .* not 2"),
        ({"kind": "budgets", "per_slot": None}, "per_slot must be a number"),
        ({"kind": "budgets", "multipliers": None}, "multipliers must be a number"),
        ({"kind": "budgets", "epoch": 0}, "epoch must be a whole number from 1"),
        ({"kind": "goals", "max_multiplier": 0.5}, "Goals's max_multiplier must be"),
        ({"kind": "goals", "multipliers": 3}, r"multipliers must be a number in \[0.5, 2\]"),
        ({"kind": "goals", "fraction": 2}, "fraction must be"),
        ({"kind": "goals", "goals": [[1], [2]]}, "goals must be a number"),
        ({"kind": "goals", "from_bids": "no"}, "from_bids must be True or False"),
        ({"kind": "goals", "setp": 1}, "Did you mean 'step'"),
        ({"kind": "goal"}, "Did you mean 'goals'"),
        ({}, "Choose from: shading, budgets, goals"),
        ({"kind": "custom", "class": "Mine"}, "Pass the object again"),
        ([Goals(), Budgets()], "must have 8 rules, one for each bidder, not 2"),
        (Goals, "bidding must be Shading"),
    ],
)
def test_a_bad_rule_is_named_with_what_is_allowed(bidding, message):
    with pytest.raises(CalloutError, match=message):
        CalloutEnv(market=SMALL, bidding=bidding)
