import json
import os
import shutil
import sys
import threading
import time
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from scipy.stats import trim_mean

from callout_agents import TASKS, BenchmarkResults, Task, benchmark, make_policy
from callout_agents.learned.splits import FIRST_VALIDATION_SEED, training_seed
from callout_agents.policies.specs import BUILT_IN
from callout_agents.suite.benchmark import play_task
from callout_agents.suite.tasks import TEST_SEEDS, environment_of, frozen_references
from callout_gym import CalloutError

SAMPLE = Path(__file__).parents[1] / "formats" / "benchmark-2.json"


def first_bidders(count):
    def factory(settings, seed):
        print("a policy may print")
        return lambda obs, info: (np.arange(settings.n_bidders) < count).astype(np.int8)

    return factory


def acting(act):
    return lambda settings, seed: lambda obs, info: act()


@pytest.fixture(scope="module")
def results():
    policies = {
        "rqt": "rqt",
        "sha": "sha",
        "=<b>two runs": [first_bidders(5), {"paper": first_bidders(10)}],
        "raises": acting(lambda: 1 / 0),
        "exits": acting(sys.exit),
        "nonsense": acting(lambda: np.full(100, np.nan)),
        "crashes": acting(lambda: os._exit(9)),
        "reads welfare": lambda settings, seed: lambda obs, info: info["welfare"],
        "half fails": ["sha", acting(lambda: None)],
    }
    return benchmark(policies, "paper", jobs=1)


def test_scores_agree_with_plain_gymnasium_loops(results):
    task, episodes = frozen_references(TASKS["paper"]), results.episodes.query("policy == 'sha'")
    env = gym.make("CalloutPaper-v0")
    for lane in (0, 17):
        policy, revenue = make_policy("sha", env, seed=lane), 0.0
        obs, info = env.reset(seed=TEST_SEEDS[lane])
        for _ in range(100):
            obs, reward, _, _, info = env.step(policy(obs, info))
            revenue += reward
        low, high = task["rqt"]["revenue"][lane], task["reference"]["revenue"][lane]
        assert episodes.score.iloc[lane] == pytest.approx((revenue - low) / (high - low))
    leaders = results.leaderboard.set_index("policy")
    assert leaders.score["sha"] == pytest.approx(episodes.score.mean())
    assert leaders.iqm["sha"] == pytest.approx(trim_mean(episodes.score, 0.25))
    assert leaders.score["rqt"] == pytest.approx(0, abs=1e-9)
    assert leaders.runs.to_dict() == {"sha": 1, "rqt": 1, "=<b>two runs": 2}
    assert "only a part of the main track" in " ".join(str(results).split())


def test_a_policy_fails_by_name_and_the_others_are_kept(results):
    errors = results.failures.set_index("policy").error
    assert len(errors) == 6
    assert "KeyError" in errors["reads welfare"]
    assert "ZeroDivisionError" in errors["raises"]
    assert "status 9" in errors["crashes"]
    assert "action" in errors["nonsense"]
    assert set(results.scores.policy) == {"rqt", "sha", "=<b>two runs"}


@pytest.mark.integration
def test_a_policy_that_hangs_is_stopped():
    results = benchmark({"hangs": acting(lambda: time.sleep(600))}, "paper", timeout=0.5)
    assert "no progress for 0.5 s" in results.failures.error[0]
    assert results.leaderboard.empty


@pytest.mark.parametrize("name", TASKS)
def test_a_task_still_gives_its_frozen_results(name):
    task, frozen = TASKS[name], frozen_references(TASKS[name])
    found = play_task(task, BUILT_IN["rqt"], TEST_SEEDS[:1])
    assert found == {key: pytest.approx(values[:1]) for key, values in frozen["rqt"].items()}
    assert np.all(np.divide(frozen["reference"]["revenue"], frozen["rqt"]["revenue"]) > 1.05)
    tested, trained = (gym.make(task.env_id, **k) for k in (task.keywords, task.training_keywords))
    assert tested.observation_space == trained.observation_space
    if task.track in ("main", "transfer"):
        assert (task.keywords == task.training_keywords) == (task.track == "main")
    assert environment_of(task)[0].population_seed is None


def squeezer(settings, seed):
    """On `goals`, stored weights that were trained for revenue alone."""
    return make_policy(SAMPLE.with_name("checkpoint-2-squeezing"), settings, seed)


squeezer.batched = True


def test_a_policy_that_squeezes_falls_down_the_leaderboard():
    results = benchmark({"squeezer": squeezer, "sha": "sha"}, ["goals", "paper"], jobs=1)
    goals = results.scores.query("task == 'goals'").set_index("policy")
    assert goals.revenue["squeezer"] > 1.3 * goals.revenue["sha"]
    assert goals.welfare_vs_sha["squeezer"] == pytest.approx(0.61, abs=0.05)
    assert (goals.score["squeezer"], goals.keeps_welfare["squeezer"]) == (0, False)
    leaders = results.leaderboard
    assert (list(leaders.policy), leaders.worst_task[1]) == (["sha", "squeezer"], "goals")
    assert "0.00!6" in str(results)


def cheat(settings, seed):
    """It replays the public seed, and calls those who will bid most."""
    twin = gym.make("callout_gym:CalloutPaper-v0")
    twin.reset(seed=7_000_000_000 + seed)

    def policy(obs, info):
        bids = twin.step(np.zeros(settings.n_bidders, np.int8))[4]["bids"]
        return bids >= np.sort(bids)[-10]

    return policy


@pytest.mark.integration
def test_a_policy_that_reads_the_future_falls_on_a_referees_seeds():
    policies = {"cheat": cheat, "sha": "sha"}
    public, own = (benchmark(policies, "paper", test_seed=n, jobs=1) for n in (None, 123))
    assert public.leaderboard.score[0] > 1.5
    assert list(public.leaderboard.policy) == list(own.leaderboard.policy)[::-1] == ["cheat", "sha"]
    assert own.episodes.seed[:2].tolist() == [123, 124]
    with pytest.raises(CalloutError, match="different test seeds"):
        public.merge(own)


def test_a_users_task_is_scored_against_its_own_reference(tmp_path):
    task = Task(
        "mine", env_id="callout_gym:CalloutSmall-v0", keywords={"horizon": 200}, reference="bid"
    )
    results = benchmark(["bid", "rqt"], task, jobs=1)
    results.save(tmp_path)
    leaders = BenchmarkResults.load(tmp_path).leaderboard
    assert (leaders.score.tolist(), set(leaders.track)) == (pytest.approx([1, 0]), {"own"})
    with pytest.raises(CalloutError, match="earns no more than random throttling"):
        benchmark("bid", replace(task, reference="rqt"), jobs=1)


def test_version_1_opens_with_its_own_scores_and_is_never_mixed_with_version_2(tmp_path):
    old = BenchmarkResults.load(SAMPLE.with_name("benchmark-1.json"))
    old.merge(old).save(tmp_path)
    assert BenchmarkResults.load(tmp_path).episodes.equals(old.episodes)
    assert old.scores.score.round(2).tolist() == [0.86, 0.77]
    assert "of version 1" in " ".join(str(old).split())
    with pytest.raises(CalloutError, match="different versions of the benchmark"):
        BenchmarkResults.load(SAMPLE).merge(old)


def test_training_never_meets_a_test_seed():
    assert max(2**32, FIRST_VALIDATION_SEED + 10**6) < TEST_SEEDS[0]
    assert TEST_SEEDS[-1] < min(training_seed(part) for part in range(100))


def test_saved_results_load_and_keep_names_as_text(results, tmp_path):
    results.save(tmp_path)
    assert BenchmarkResults.load(tmp_path).episodes.equals(results.episodes)
    assert "<b>two" not in (tmp_path / "report.html").read_text()
    assert "'=<b>two runs" in (tmp_path / "scores.csv").read_text()


def edited(tmp_path, edit):
    record = json.loads(SAMPLE.read_text())
    edit(record)
    (tmp_path / "edited.json").write_text(json.dumps(record))
    return BenchmarkResults.load(tmp_path / "edited.json")


def test_format_2_opens_and_merges(results, tmp_path):
    sample = BenchmarkResults.load(SAMPLE)
    assert set(sample.scores.task) == {"paper", "goals"}
    assert sample.merge(sample).episodes.equals(sample.episodes)
    both = results.merge(sample)
    assert list(both.leaderboard.policy) == ["sha"]  # the others lack a task
    assert not both.warnings

    def earn_more(record):
        record["policies"]["sha"]["runs"]["paper"][0]["revenue"][0] += 1

    renamed = sample.merge(edited(tmp_path, earn_more))
    assert set(renamed.leaderboard.policy) == {"sha", "sha (2)"}
    assert "Two different policies" in renamed.warnings[0]


@pytest.mark.parametrize(
    "edit",
    [
        lambda record: record["tasks"]["goals"].update(version=3),
        lambda record: record["tasks"]["goals"]["reference"]["revenue"].reverse(),
    ],
)
def test_other_versions_of_a_task_are_never_merged(edit, tmp_path):
    with pytest.raises(CalloutError, match="different versions of the task"):
        BenchmarkResults.load(SAMPLE).merge(edited(tmp_path, edit))


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda record: record.update(format_version=3), "Upgrade"),
        (lambda record: record["tasks"]["goals"].pop("sha"), "cannot be scored"),
        (lambda record: record.pop("tasks"), "missing required field `tasks`"),
        (lambda record: record["tasks"].pop("goals"), "do not agree"),
        (lambda record: record["policies"]["sha"]["runs"]["goals"][0]["welfare"].pop(), "lacks"),
        (lambda record: record["tasks"]["paper"]["gra"].update(revenue=[np.nan] * 32), "not JSON"),
    ],
)
def test_a_damaged_file_is_refused_by_cause(edit, cause, tmp_path):
    with pytest.raises(CalloutError, match=cause):
        edited(tmp_path, edit)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("sha", "goal"), "goals"),
        (("shapley",), "policy"),
        (("sha", [Task("mine"), Task("mine", version=2)]), "a name of its own"),
        (("sha", Task("mine", env_id="CartPole-v1")), "env_id"),
        (({"mine": []},), "no runs"),
        (({"mine": {"paper": "sha"}},), "nothing for the task 'fixed'"),
        (({"mine": acting(threading.Lock().locked)},), "cannot be sent"),
    ],
)
def test_bad_arguments_are_refused_before_anything_runs(arguments, cause):
    with pytest.raises(CalloutError, match=cause):
        benchmark(*arguments)


@pytest.mark.integration
def test_the_command_merges_and_exits_with_1_after_a_failure(callout, one_screen):
    Path("paper_rules.py").write_text(
        "def broken(settings, seed):\n    raise OSError('no model')\n"
    )
    shutil.copy(SAMPLE, "theirs.json")
    policies = ("--policies", "mine={task}_rules:broken", "top=bid", "top=rnk")
    status, out, err = callout("benchmark", *policies, "--tasks", "paper", "--merge", "theirs.json")
    assert status == 1
    assert "'mine' failed paper: OSError: no model" in err
    one_screen(out, err)
    saved = BenchmarkResults.load("results/benchmark").scores
    assert saved.groupby("policy").runs.max().to_dict() == {"top": 2, "sha": 1}
    assert callout("benchmark", "--merge", "theirs.json", "--details")[0] == 0
    status, _, err = callout("benchmark", "--merge", "results/benchmark")
    assert status == 2
    assert "input" in err


def test_a_task_whose_calls_cost_money_is_refused():
    with pytest.raises(CalloutError, match="scores count revenue alone"):
        benchmark(["sha"], Task("mine", keywords={"call_cost": 0.1}))
