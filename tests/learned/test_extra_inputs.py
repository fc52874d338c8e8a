"""The network reads a market's features, the bidders' activity, and a user's own inputs."""

from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from callout_agents import evaluate, make_policy, train
from callout_agents.policies.checkpoint import Checkpoint
from callout_agents.policies.network.extra_inputs import ExtraInputs
from callout_agents.policies.network.inputs import network_inputs
from callout_agents.policies.network.network import Weights, shapes_for
from callout_agents.policies.network.policy import NetworkPolicy
from callout_agents.schemas.checkpoint import ExtraInput
from callout_gym import CalloutEnv, CalloutError, Market, Slots
from callout_gym.engine.unit_free import UnitFree
from playing import play

SAMPLE = Path(__file__).parents[1] / "formats" / "checkpoint-2-inputs"


class TakingTurns(Market):
    """On each slot one of four bids, in turn. History cannot tell which, and a feature can."""

    n_bidders = 4

    def __init__(self, tells):
        self.tells = tells

    def draw_bidders(self, draws):
        return None

    def draw_slots(self, bidders, draws, count):
        turns = np.eye(4)[(draws.start + np.arange(count)) % 4]
        return Slots(turns, bidder_features={"turn": turns} if self.tells else {})


RULES = {"horizon": 40, "auction": "first_price", "slot_quota": 1}


def whose_turn(obs, info):
    return {"turn": info["slot"][:, np.newaxis] % 4 == np.arange(4), "clock": info["slot"]}


def wide_weights(extras):
    rng = np.random.default_rng(0)
    return Weights(*(rng.normal(0, 0.4, shape).astype("f4") for shape in shapes_for(24 + extras)))


@pytest.mark.parametrize(("algo", "tells"), [("ppo", True), ("es", False)])
def test_training_learns_from_a_feature_or_from_a_users_input(algo, tells, tmp_path):
    pytest.importorskip("cma", reason="needs the rl extra")
    market, options = TakingTurns(tells), {} if tells else {"inputs": whose_turn}
    train(
        algo,
        steps=20_000 if tells else 8000,
        seeds=2,
        out=tmp_path,
        market=market,
        **RULES,
        **options,
    )
    env = CalloutEnv(market=market, **RULES)
    assert play(env, make_policy(tmp_path, env, **options))["revenue"].sum() > 35  # at random, 10
    if not tells:
        with pytest.raises(CalloutError, match=r"inputs of your own: .*clock.*turn"):
            make_policy(tmp_path, env)


def test_each_input_is_what_its_name_says():
    names = ["features.device=tablet", "features.hour", "bidder_features.user_matched"]
    wanted = [ExtraInput(name, 0.5, 2) for name in (*names, "wins_recent", "features.absent")]
    env = gym.make("CalloutContext-v0", horizon=60, bidding="goals").unwrapped
    reader, run = ExtraInputs(env.settings, wanted), play(env, make_policy("rqt", env))
    for obs, slot in zip(run["obs"][:-1], run["slot"], strict=False):
        views, found = env.settings.unpack(obs), reader(obs[np.newaxis], {"slot": slot})[0]
        values = (views.features.device[2], views.features.hour, views.bidder_features.user_matched)
        expected = np.arcsinh(np.broadcast_arrays(*values, views.wins_recent))
        np.testing.assert_allclose(found[:4], (expected - 0.5) / 2, atol=1e-6)
        assert not found[4].any()


@pytest.mark.parametrize(
    ("given", "message"),
    [([1], "a dict"), ({"x": [1, 2]}, "shape"), ({"x": [np.nan]}, "finite"), ({}, "not return")],
)
def test_a_bad_input_is_named(given, message):
    env = CalloutEnv(market=TakingTurns(False))
    extras = [ExtraInput("inputs.x", 0, 1)]
    policy = NetworkPolicy(env.settings, 0, [wide_weights(1)], True, extras, lambda *_: given)
    with pytest.raises(CalloutError, match=message):
        policy(*env.reset(seed=0))


def test_the_compiled_policy_calls_the_likeliest_by_the_networks_formula():
    env, weights = CalloutEnv(market=TakingTurns(True), **RULES), wide_weights(1)
    extras = [ExtraInput("bidder_features.turn", 0.2, 0.4)]
    policy, reader = (
        NetworkPolicy(env.settings, 0, [weights], True, extras),
        ExtraInputs(env.settings, extras),
    )

    def output(inputs):
        def layer(matrix, *rows):
            return matrix @ np.vstack([*rows, np.ones(4)])

        first = layer(weights.first, inputs).clip(0)
        second = layer(weights.second, first, np.tile(first.mean(1)[:, None], 4)).clip(0)
        return layer(weights.output, inputs, second)

    def checked(obs, info):
        inputs, priors = network_inputs(
            UnitFree(env.settings)(obs[None], info), reader(obs[None], info)
        )
        logits, action = (priors + output(inputs[0]))[0], policy(obs, info)
        assert logits[action.argmax()] == pytest.approx(logits.max(), abs=1e-4)
        return action

    play(env, checked)


def test_the_sample_of_format_2_still_means_the_same():
    run = Checkpoint.load(SAMPLE).runs[-1]
    task = {"shares": run["shares"], "limit": run["limit"], **run["environment"]}
    runs = evaluate([SAMPLE], seeds=range(10**9, 10**9 + run["validation_seeds"]), **task).runs
    recorded = max(point["revenue"] for point in run["curve"])
    assert (runs.revenue / runs.slots).mean() == pytest.approx(recorded, rel=0.01)
    assert recorded > 1.1 * run["baselines"]["sha"]
