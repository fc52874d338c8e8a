"""What all built-in policies have in common. A row in the table of specs joins every test."""

import itertools
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from callout_agents import evaluate, make_policy, record_log
from callout_agents.policies.specs import BUILT_IN
from callout_gym import CalloutEnv, LogNormalMarket
from playing import EXTENDED_IDS, POLICIES, SMALL, assert_same, play, replay_env

PACED = [name for name in POLICIES if name != "all"]
UNEQUAL = [0, 5, 10, 20, 20, 30, 40, 100]
LIMITS = {"bidder_quota": UNEQUAL, "slot_quota": 3, "total_quota": 150}
MIXES = [mix for size in (1, 2, 3) for mix in itertools.combinations(LIMITS, size)]


@pytest.mark.parametrize("feedback", ["called", "full"])
@pytest.mark.parametrize("name", PACED)
def test_it_spends_any_mix_of_limits_and_asks_for_no_more(name, feedback):
    for mix in MIXES:
        limits = {limit: LIMITS[limit] for limit in mix}
        env = CalloutEnv(market=SMALL, horizon=550, window=100, feedback=feedback, **limits)
        run = play(env, make_policy(name, env))
        per_window = {"bidder_quota": sum(UNEQUAL), "slot_quota": 300, "total_quota": 150}
        # gra fixes only how many to call, so a poor bidder's large quota can lapse.
        minimum = 0.8 if name == "gra" else 0.9
        assert run["calls"].sum() >= minimum * 5.5 * min(per_window[limit] for limit in mix), mix
        # bid_rate asks for everyone on a few slots, by design.
        assert run["denied"].sum() <= (0.2 * run["calls"].sum() if name == "bid_rate" else 0), mix


@pytest.mark.parametrize("id_", EXTENDED_IDS)
@pytest.mark.parametrize("name", POLICIES)
def test_it_plays_ids_with_longer_observations_alike_in_a_batch(name, id_):
    lanes, env = gym.make_vec(id_, 2, horizon=40), gym.make(id_, horizon=40)
    together = play(lanes, make_policy(name, lanes, seed=5), seed=1)
    alone = play(env, make_policy(name, env, seed=6), seed=2)
    assert_same({key: together[key][:, 1] for key in alone}, alone)
    assert alone["revenue"].sum() > 0


@pytest.mark.parametrize("name", POLICIES)
def test_it_copes_with_the_smallest_markets(name):
    def revenue(bids, **keywords):
        env = replay_env(bids, 0.5, **keywords)
        run = play(env, make_policy(name, env))
        assert np.isfinite(run["obs"]).all()
        return run["revenue"].sum()

    assert revenue([[2.0]]) == 0.5
    assert revenue([[2.0]] * 6, bidder_quota=1, window=3) == 1
    assert revenue(np.zeros((30, 3)), total_quota=40) == 0
    for limit in LIMITS:
        assert revenue(np.ones((5, 3)), **{limit: 0}) == 0


@pytest.mark.parametrize("name", PACED)
def test_without_a_limit_it_calls_everyone(name):
    env = CalloutEnv(market=SMALL, horizon=60)
    assert play(env, make_policy(name, env))["called"].all()


@pytest.mark.parametrize("name", PACED)
def test_it_leaves_room_for_bidders_under_contract(name):
    rules = {"window": 50, "total_quota": 120, "slot_quota": 4, "always_call": [2]}
    env = CalloutEnv(market=SMALL, horizon=200, **rules)
    run = play(env, make_policy(name, env))
    assert run["action"][:, 2].all()
    assert 0.9 * 480 <= run["calls"].sum() <= 480


@pytest.mark.parametrize("name", PACED)
def test_it_does_not_depend_on_the_currency(name):
    log = record_log(market=SMALL, horizon=300)

    def calls(unit):
        slots = (log.to_arrays() * unit, log.reserves * unit, log.segments)
        env = replay_env(*slots, window=100, bidder_quota=30)
        return play(env, make_policy(name, env))["called"]

    np.testing.assert_array_equal(calls(2.0**20), calls(2.0**-10))


@pytest.mark.parametrize("name", PACED)
def test_it_favours_no_place_among_equal_bidders(name):
    market = LogNormalMarket(n_bidders=4, mu=0, sigma=0, reserve=0.5)
    lanes = gym.make_vec("CalloutPaper-v0", 400, market=market, horizon=5, slot_quota=2)
    called = play(lanes, make_policy(name, lanes))["called"]
    assert called.mean(axis=(0, 1)) == pytest.approx([0.5] * 4, abs=0.08)


@pytest.mark.parametrize("name", POLICIES)
def test_it_forgets_an_episode_and_learns_from_a_slot_once(name):
    env = CalloutEnv(market=SMALL, horizon=80, window=40, bidder_quota=12, total_quota=80)
    used = make_policy(name, env)
    play(env, used, seed=1)

    def asked_twice(obs, info):
        used(obs, info)
        return used(obs, info)

    assert_same(play(env, asked_twice, seed=2), play(env, make_policy(name, env), seed=2))


@pytest.mark.parametrize(
    ("name", "id_"), [("planner", "Callout-v0"), ("foresight", "CalloutGoals-v0")]
)
def test_a_search_for_calls_finds_the_same_ones_twice(name, id_):
    env = gym.make(id_, horizon=300)
    policy = make_policy(name, env)

    def asked_twice(obs, info):
        action = policy(obs, info)
        assert np.array_equal(policy(obs, info), action)
        return action

    play(env, asked_twice)


@pytest.mark.parametrize("name", [name for name in PACED if name != "rqt"])
def test_it_finds_the_only_bidders_worth_calling(name):
    bids = np.zeros((400, 10))
    bids[:, [3, 7]] = np.random.default_rng(0).uniform(1, 2, (400, 2))
    env = replay_env(bids, 0.5, slot_quota=2)
    assert play(env, make_policy(name, env))["called"][200:, [3, 7]].mean() > 0.85


def test_a_policy_seeded_like_its_environment_draws_unrelated_numbers():
    env = gym.make("CalloutPaper-v0", market=SMALL | {"n_segments": 1}, horizon=4000, slot_quota=4)
    for name in ("rqt", "rqt,rate=0.5"):
        run = play(env, make_policy(name, env, seed=0), seed=0)
        for others in (run["bids"], run["bids"] > 0):
            assert abs(np.corrcoef(run["action"].T, others.T)[:8, 8:]).max() < 0.06


@pytest.mark.parametrize("name", [name for name in POLICIES if not BUILT_IN[name].reads_history])
def test_one_that_is_said_to_read_no_history_calls_alike_without_it(name):
    rules = {"market": SMALL, "horizon": 200, "window": 50, "bidder_quota": 10}
    env = CalloutEnv(**rules)
    revenue = play(env, make_policy(name, env))["revenue"].sum()
    assert evaluate([name], seeds=1, **rules).runs.revenue[0] == pytest.approx(revenue)


def test_each_has_a_title_a_look_of_its_own_and_a_place_in_the_manual():
    manual = "".join(page.read_text() for page in Path(__file__).parents[2].glob("docs/*.md"))
    assert all(spec.title and f"`{name}`" in manual for name, spec in BUILT_IN.items())
    styles = [spec.style for spec in BUILT_IN.values() if spec.style]
    assert len(set(styles)) == len(styles)
