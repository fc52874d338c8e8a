"""What RL tools rely on: seeding, truncation, specs and signatures."""

import copy
import dataclasses
import inspect
import json

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec

from callout_agents import make_policy
from callout_gym import (
    CalloutEnv,
    CalloutError,
    CalloutVectorEnv,
    LogNormalMarket,
    ReplayMarket,
    Retention,
    SegmentedMarket,
    read_log,
    wrappers,
    write_log,
)
from callout_gym.engine import configure
from playing import assert_same, play, replay

ID = "CalloutSmall-v0"
MAKERS = [lambda: gym.make(ID, horizon=20), lambda: gym.make_vec(ID, 3, horizon=20)]


def everyone(env):
    return lambda obs, info: np.ones(env.action_space.shape)


def bids(env, seed=None):
    return play(env, everyone(env), seed)["bids"].tolist()


def with_a_foreign_state():
    generator = np.random.default_rng()
    generator.bit_generator.state = np.random.default_rng(1).bit_generator.state
    return generator


@pytest.mark.parametrize("make", MAKERS)
@pytest.mark.parametrize(
    "generator",
    [
        lambda: np.random.default_rng(5),
        lambda: np.random.default_rng([1, 2]),
        lambda: np.random.default_rng(5).spawn(1)[0],
        lambda: np.random.Generator(np.random.MT19937(5)),
        with_a_foreign_state,
    ],
)
def test_assigning_an_equal_generator_repeats_the_episodes(make, generator):
    env, runs = make(), []
    for _ in range(2):
        env.np_random = generator()
        runs.append([bids(env), bids(env)])
    assert runs[0] == runs[1]
    assert runs[0][0] != runs[0][1]


@pytest.mark.parametrize("make", MAKERS)
def test_the_generator_and_the_seed_agree_as_cartpoles_do(make):
    env = make()
    unseeded = bids(env)
    assert bids(env, env.np_random_seed) == unseeded != bids(make())

    first, saved, second = bids(env, 5), copy.deepcopy(env.np_random), bids(env)
    env.np_random = saved
    assert bids(env) == second
    env.np_random = np.random.default_rng(5)
    assert bids(env) == first
    env.np_random.random(9)  # as a wrapper might
    assert bids(env) == second


@pytest.mark.parametrize("mode", ["NextStep", "SameStep", "Disabled"])
@pytest.mark.parametrize("max_steps", [3, 5, 9])
def test_truncation_and_tied_scores_are_as_in_gymnasiums_own_batch(mode, max_steps):
    rules = {"horizon": 5, "slot_quota": 3, "max_episode_steps": max_steps}
    native = wrappers.vector.ScoreAction(gym.make_vec(ID, 2, autoreset_mode=mode, **rules))
    batch = gym.make_vec(ID, 2, "sync", {"autoreset_mode": mode}, [wrappers.ScoreAction], **rules)
    for env in (native, batch):
        env.reset(seed=[7, 7])
    cut = False
    for _ in range(14):
        ours, theirs = (env.step(np.ones((2, 10), np.float32)) for env in (native, batch))
        for pair in zip(ours[:4], theirs[:4], strict=True):
            np.testing.assert_array_equal(*pair)
        np.testing.assert_array_equal(*ours[0])
        cut |= ours[3].any()
        if mode == "Disabled" and (ended := ours[2] | ours[3]).any():
            for env in (native, batch):
                env.reset(options={"reset_mask": ended})
    assert cut == (max_steps <= 5)


def test_both_environments_name_the_keywords_that_are_checked():
    def keywords(function):
        parameters = inspect.signature(function).parameters.values()
        return {each for each in parameters if each.kind is each.KEYWORD_ONLY}

    assert {each.name for each in keywords(CalloutEnv)} == set(configure.KEYWORDS)
    assert keywords(CalloutEnv) < keywords(CalloutVectorEnv)
    assert CalloutEnv().settings == CalloutVectorEnv().settings  # the defaults agree
    assert all(f"{each.name}:" in CalloutEnv.__doc__ for each in keywords(CalloutEnv))
    with pytest.raises(CalloutError, match="Did you mean 'autoreset_mode'"):
        CalloutVectorEnv(2, autoreset="SameStep")


def through_json(spec):
    return EnvSpec.from_json(spec.to_json())


@pytest.mark.parametrize(
    "keywords",
    [
        {"market": SegmentedMarket(n_bidders=4, drift_every=9)},
        {"market": LogNormalMarket(n_bidders=4), "retention": Retention(outside_option=[1] * 4)},
        {"bidder_quota": np.arange(10), "slot_quota": np.int64(3), "always_call": ()},
    ],
)
def test_a_spec_gives_the_same_environment_through_json(keywords):
    env = gym.make(ID, horizon=20, **keywords)
    twin = gym.make(through_json(env.spec))
    assert twin.settings == env.settings
    assert bids(twin, 0) == bids(env, 0)
    lanes = gym.make_vec(ID, 2, autoreset_mode=gym.vector.AutoresetMode.SAME_STEP, **keywords)
    assert gym.make_vec(through_json(lanes.spec)).settings == lanes.settings


def test_a_spec_finds_its_log_again(tmp_path):
    write_log(replay([[1, 2], [3, 0]]).log, tmp_path / "bids.csv")
    market = ReplayMarket(read_log(tmp_path / "bids.csv"))
    env = gym.make(ID, market=market, horizon=2, bidder_quota=None)
    assert bids(gym.make(through_json(env.spec)), 0) == [[1, 2], [3, 0]]


def test_a_stored_spec_whose_market_has_no_kind_opens():
    market = LogNormalMarket(n_bidders=3, mu=2)
    stored = json.loads(gym.make(ID, horizon=5).spec.to_json())
    stored["kwargs"]["market"] = dataclasses.asdict(market)
    twin = gym.make(EnvSpec.from_json(json.dumps(stored)))
    assert bids(twin, 0) == bids(gym.make(ID, horizon=5, market=market), 0)


class Subclass(SegmentedMarket):
    pass


@pytest.mark.parametrize("market", [Subclass(n_bidders=2), replay([[1, 2]])])
def test_a_market_that_json_cannot_hold_is_asked_for_again(market):
    env = gym.make(ID, market=market, horizon=1)
    assert bids(gym.make(env.spec), 0) == bids(env, 0)
    with pytest.raises(CalloutError, match=r"ass .* object"):
        gym.make(through_json(env.spec))
    assert bids(gym.make(through_json(env.spec), market=market), 0) == bids(env, 0)


@pytest.mark.integration
@pytest.mark.filterwarnings("ignore:.* is set to None")
def test_minari_recovers_an_environment_that_was_given_objects(tmp_path, monkeypatch):
    minari = pytest.importorskip("minari")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    keywords = {"market": SegmentedMarket(n_bidders=3), "retention": Retention(noise=1)}
    env = minari.DataCollector(gym.make(ID, horizon=5, **keywords))
    recorded = bids(env, 0)
    env.create_dataset("callout/objects-v0", algorithm_name="all")
    recovered = minari.load_dataset("callout/objects-v0").recover_environment()
    assert recovered.unwrapped.settings == env.unwrapped.settings
    assert bids(recovered, 0) == recorded


def transformed(change):
    return lambda env: gym.wrappers.TransformObservation(env, change, env.observation_space)


CHANGES = [
    gym.wrappers.NormalizeObservation,
    transformed(np.log1p),
    transformed(lambda obs: 2 * obs),
    lambda env: gym.wrappers.DelayObservation(env, 1),
]


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("name", ["rqt", "sha", "planner"])
def test_a_policy_refuses_an_observation_that_a_wrapper_changed(name, change):
    env = change(gym.make(ID))
    with pytest.raises(CalloutError, match="plain observation"):
        play(env, make_policy(name, env.unwrapped.settings))


def test_a_policy_is_refused_at_once_where_the_space_shows_the_change():
    single = gym.wrappers.NormalizeObservation(gym.make(ID))
    for env in (single, wrappers.vector.UnitFreeObservation(gym.make_vec(ID, 2))):
        with pytest.raises(CalloutError, match="plain observation"):
            make_policy("sha", env)
    assert play(single, make_policy("all", single))["reward"].any()


@pytest.mark.parametrize("change", CHANGES)
def test_unit_free_observation_refuses_it_too(change):
    with pytest.raises(CalloutError, match="before any such wrapper"):
        wrappers.UnitFreeObservation(change(gym.make(ID))).reset()


@pytest.mark.filterwarnings("ignore:overflow")  # in Gymnasium's own check of a float64 Box
def test_a_wrapper_that_keeps_the_values_changes_no_call():
    env = gym.make(ID, horizon=60)
    wrapped = gym.wrappers.DtypeObservation(gym.wrappers.FlattenObservation(env), np.float64)
    assert_same(play(wrapped, make_policy("sha", wrapped)), play(env, make_policy("sha", env)))
