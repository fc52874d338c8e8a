"""`foresight`: its signals, the policy, its training, and the wrappers that offer its steering."""

import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from callout_agents import evaluate, learned, make_policy, train
from callout_agents.learned import training
from callout_agents.learned.curve import best_point
from callout_agents.learned.es import steering_search
from callout_agents.policies.checkpoint import Checkpoint
from callout_agents.policies.foresight.network import HEAD_SHAPE, SteeringWeights, controls_of
from callout_agents.policies.foresight.signals import SIGNALS, Outcome, Signals
from callout_agents.policies.foresight.steered import SteeredPlanner
from callout_gym import CalloutEnv, CalloutError, Market, Slots
from playing import IDS, REACTING_IDS, SMALL, assert_same, play

GOALS = "CalloutGoals-v0"
TOY = {
    "market": {"kind": "segmented", "n_bidders": 6, "n_segments": 1},
    "bidding": {"kind": "goals", "epoch": 20},
    "slot_quota": 3,
    "horizon": 300,
}
SAMPLE = Path(__file__).parents[1] / "formats" / "checkpoint-2-foresight"


def signals_after(epochs):
    """Each epoch is ten slots of one segment, on which both bidders bid these amounts."""
    settings = CalloutEnv(market=SMALL | {"n_bidders": 2, "n_segments": 2}).settings
    signals, everyone = Signals(settings, 10), np.ones((1, 2), bool)
    slots = [epoch for epoch in epochs for _ in range(10)]
    segments, bids = [segment for segment, _ in slots] + [0], [(0, 0)] + [b for _, b in slots]
    for slot, (segment, last) in enumerate(zip(segments, bids, strict=True)):
        where = np.array([[slot], [segment], [np.argmax(last)]])
        signals.note(Outcome(*where, np.ones(1), everyone, everyone, np.array([last], float)))
    return dict(zip(SIGNALS, signals.values[0], strict=True))


def test_the_bid_level_follows_a_bidder_and_not_its_segments():
    usual = [(0, (1, 3)), (1, (10, 30))] * 10
    np.testing.assert_allclose(signals_after([*usual, usual[1]])["bid_level"], 0, atol=1e-6)
    changed = signals_after([*usual, *[(1, (15, 15))] * 6])
    assert changed["bid_level"] / 2 == pytest.approx(np.log([1.5, 0.5]), rel=0.1)
    assert changed["bid_level_trend"][0] > 0 > changed["bid_level_trend"][1]


@pytest.mark.parametrize("name", REACTING_IDS[1:])
def test_the_signals_find_the_hidden_multipliers(name):
    env, pairs = learned.VectorSteerPlanner(gym.make_vec(name, 4)), []
    env.reset(seed=0)
    for _ in range(39):
        signals = env.step(np.zeros((4, 96)))[0].reshape(4, -1, 24)
        hidden = np.log(env.unwrapped.bidder_states.multiplier)
        pairs.append([signals[:, SIGNALS.index("multiplier")] / 2.5, hidden])
    believed, hidden = np.swapaxes(pairs, 0, 1)
    assert np.mean((believed - hidden) ** 2) < 0.4 * hidden.var()


def test_a_pause_and_the_wins_show_in_the_signals():
    signals = signals_after([*[(0, (1, 3))] * 5, (0, (1, 0))])
    assert signals["bid_rate_change"][0] == 0
    assert signals["bid_rate_change"][1] < -2
    assert signals["spend_overall"] == pytest.approx(2 * np.sqrt([2 / 6, 10 / 6]) - 2)


@pytest.mark.parametrize("name", IDS)
def test_the_shipped_policies_run_on_every_id_and_steer_only_bidders_who_react(name):
    env = gym.make(name, horizon=100 if "Paper" in name else 300)
    names = ("foresight", "planner", "learned")
    ours, planner, network = (play(env, make_policy(each, env))["called"] for each in names)
    assert (ours != planner).any() == (name in REACTING_IDS)
    assert network.sum() == pytest.approx(planner.sum(), rel=0.1)


def test_it_earns_more_than_the_planner_under_goals():
    runs = evaluate(["planner", "foresight"], env=GOALS, seeds=24).runs
    revenue = runs.groupby("policy").revenue.sum()
    assert revenue["foresight"] > 1.15 * revenue["planner"]


@pytest.mark.parametrize(("dials", "minimum"), [({"fraction": 0.3}, 0.9), ({"fraction": 0}, 1)])
def test_it_does_not_hold_back_bidders_who_have_no_goals(dials, minimum):
    rules = {"env": GOALS, "horizon": 2000, "bidding": {"kind": "goals", **dials}}
    runs = evaluate(["planner", "foresight"], seeds=3, **rules).runs
    revenue = runs.groupby("policy").revenue.sum()
    assert revenue["foresight"] >= minimum * revenue["planner"]


def test_it_reads_no_welfare_forgets_an_episode_and_acts_alike_in_any_batch():
    lanes, env = gym.make_vec(GOALS, 3, horizon=450), gym.make(GOALS, horizon=450)
    together = play(lanes, make_policy("foresight", lanes, seed=5), seed=5)
    used = make_policy("foresight", env, seed=7)
    play(env, used)

    def told_twice_without_welfare(obs, info):
        info = {key: value for key, value in info.items() if key != "welfare"}
        action = used(obs, info)
        used.note(info)
        return action

    alone = play(env, told_twice_without_welfare, seed=7)
    assert_same(alone, {key: together[key][:, 2] for key in alone})


def test_a_lone_head_steers_under_every_rule():
    head, weights = np.ones(HEAD_SHAPE, "f4"), SteeringWeights.untrained(np.random.default_rng(0))
    assert weights._replace(heads={"fixed": head}).head_for("goals").all()
    assert not weights._replace(heads={"fixed": head, "budgets": head}).head_for("goals").any()


def test_the_sample_of_format_2_still_means_the_same():
    """The calls are random, so a change to the signals or the network shows, and no other."""
    env, weights = gym.make(GOALS, horizon=501), Checkpoint.load(SAMPLE).actor
    steered, random = SteeredPlanner(env), make_policy("rqt", env)
    play(env, lambda obs, info: (steered.note(info), random(obs, info))[1])
    controls = controls_of(weights.hidden, weights.heads["goals"], steered.signals.values)
    assert controls[0, :, 0] == pytest.approx([0.2523, 0.4492, 0.0515, 0.6184], abs=1e-3)


def test_training_on_one_market_gains_revenue(tmp_path, monkeypatch):
    monkeypatch.setattr(training, "_VALIDATIONS", 1)
    trained = train("foresight", steps=300_000, seeds=99, outside_option=None, out=tmp_path, **TOY)
    assert trained.vs_planner["market"].low > 1


class CloseRivals(Market):
    """Calling the two close rivals together earns most, and leaves the winner almost nothing."""

    n_bidders = 4

    def draw_bidders(self, draws):
        return np.array([2.0, 1.9, 1.0, 0.9])

    def draw_slots(self, bidders, draws, count):
        return Slots(bidders * np.exp(0.2 * draws.normal("noise", count, 4)), 0.5)


def test_keeping_welfare_raises_it_and_says_when_it_still_falls_short(tmp_path, monkeypatch):
    monkeypatch.setattr(training, "_VALIDATIONS", 1)
    # Wide enough to part the rivals.
    wide = steering_search._FIRST_RUN._replace(spread=0.15, learning_rate=0.06)
    monkeypatch.setattr(steering_search, "_FIRST_RUN", wide)
    rules = {"market": CloseRivals(), "horizon": 200, "slot_quota": 2, "seeds": 10}
    trained = train("foresight", steps=200_000, outside_option="rqt", out=tmp_path, **rules)
    welfare = trained.results.runs.groupby("policy").welfare.sum()
    assert welfare["trained"] > 1.2 * welfare["planner"]
    trained = train("foresight", steps=1, outside_option="rqt", out=tmp_path / "short", **rules)
    assert "No weights left the bidders their outside option" in trained.results.warnings[0]


def test_a_resumed_run_keeps_its_outside_option(tmp_path, monkeypatch):
    monkeypatch.setattr(training, "_VALIDATIONS", 1)
    rules = {"market": CloseRivals(), "horizon": 50, "slot_quota": 2, "seeds": 2, "steps": 1}
    train("foresight", outside_option=None, out=tmp_path, **rules)
    train(resume=tmp_path, **rules)
    train(resume=tmp_path, outside_option="rqt", **rules)
    train(resume=tmp_path, **rules)
    runs = json.loads((tmp_path / "checkpoint.json").read_text())["runs"]
    assert [run["outside_option"] for run in runs] == ["none", "none", "rqt", "rqt"]


def test_a_floor_on_welfare_outranks_revenue_and_later_gains_outrank_earlier_ones():
    points = [(1, 0), (3, 0), (2, 0), (0.5, 0), (4, 0.2)]
    curve = [{"revenue": revenue, "welfare_shortfall": short} for revenue, short in points]
    assert best_point({"algo": "foresight", "curve": curve}) is curve[2]
    assert best_point({"algo": "ppo", "curve": curve}) is curve[1]


def test_the_command_trains_on_three_markets_and_resumes_on_them(callout, one_screen, tmp_path):
    quick, rules = ("--steps", 1, "--seeds", 2), ("--horizon", 100, "--shares", 0.45)
    status, out, err = callout("train", "--algo", "foresight", *quick, *rules)
    assert status == 0
    assert "revenue of planner on goals" in out
    one_screen(out, err)
    assert callout("train", "--resume", "checkpoints/foresight", *quick)[0] == 0
    runs = json.loads((tmp_path / "checkpoints/foresight/checkpoint.json").read_text())["runs"]
    assert [(run["markets"], run["outside_option"]) for run in runs] == 2 * [
        (["goals", "shading", "budgets"], "sha")
    ]
    assert (runs[1]["environment"]["horizon"], runs[1]["shares"]) == (100, [0.45])


def test_no_steering_is_the_planner_and_lanes_equal_single_environments():
    env = gym.make(GOALS, horizon=250)
    planner = play(env, make_policy("planner", env, seed=3), seed=3)
    steered = learned.SteerPlanner(env)
    neutral = play(steered, lambda obs, info: np.zeros(96), seed=3)
    assert neutral["slot"].tolist() == [100, 200, 250]
    for key in ("reward", "revenue", "calls"):
        assert neutral[key] == pytest.approx(np.add.reduceat(planner[key], [0, 100, 200]))

    def policy(obs, info):
        return np.tanh(obs[..., :96] - 0.2)

    lanes = learned.VectorSteerPlanner(gym.make_vec(GOALS, 2, horizon=250))
    together, alone = play(lanes, policy, seed=2), play(steered, policy, seed=3)
    assert_same(alone, {key: together[key][:, 1] for key in alone})
    assert alone["reward"].sum() != neutral["reward"].sum()
    obs, reward, ended, _, info = lanes.step(np.zeros((2, 96)))
    assert not np.any([info["slot"], reward, ended])
    np.testing.assert_array_equal(obs[1], steered.reset()[0])


@pytest.mark.filterwarnings("error", "ignore:.*different from the unwrapped")
def test_the_wrapper_passes_gymnasiums_checker_and_refuses_bad_actions():
    env = learned.SteerPlanner(gym.make(GOALS, horizon=300), epoch=20)
    with pytest.raises(gym.error.ResetNeeded):
        env.step(np.zeros(96))
    check_env(env, skip_render_check=True)
    for action in (np.zeros(24), np.full(96, np.nan), "up"):
        with pytest.raises(CalloutError, match="a block of 24 for each of payment_weight"):
            env.step(action)
    with pytest.raises(CalloutError, match="use VectorSteerPlanner"):
        learned.SteerPlanner(gym.make_vec(GOALS, 2))


def test_an_sb3_model_steers_as_it_does_behind_the_wrapper(sb3):
    lanes = learned.SB3VecEnv(learned.VectorSteerPlanner(gym.make_vec(GOALS, 2, horizon=300)))
    model = sb3.SAC("MlpPolicy", lanes, buffer_size=50, learning_starts=6, seed=0).learn(12)
    assert [episode["l"] for episode in model.ep_info_buffer] == [3] * 4
    env = gym.make(GOALS, horizon=300)
    behind = play(learned.SteerPlanner(env), lambda obs, _: model.predict(obs, None, None, True)[0])
    as_policy = play(env, make_policy(learned.from_sb3(model), env))
    assert as_policy["revenue"].sum() == pytest.approx(behind["revenue"].sum())
