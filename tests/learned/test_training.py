"""`train` and `callout train`."""

import json
import signal
import subprocess
import sys

import numpy as np
import pytest

from callout_agents import make_policy, record_log, train
from callout_agents.learned import training
from callout_agents.learned.splits import split, training_seed
from callout_agents.policies.checkpoint import Checkpoint
from callout_gym import CalloutEnv, CalloutError, Market, Slots, write_log
from playing import SMALL, play, replay

pytest.importorskip("cma", reason="needs the rl extra")

QUICK = ("train", "--algo", "es", "--horizon", 50, "--steps", 1, "--seeds", 5)


class OneGoodBidder(Market):
    """One of four bids 1 and the others 0.05. Which one changes with every episode."""

    n_bidders = 4

    def draw_bidders(self, draws):
        return np.where(np.arange(4) == draws.generator("good").integers(4), 1.0, 0.05)

    def draw_slots(self, bidders, draws, count):
        return Slots(np.tile(bidders, (count, 1)))


TOY = {"market": OneGoodBidder(), "horizon": 40, "auction": "first_price", "feedback": "full"}


@pytest.fixture(autouse=True)
def few_validations(monkeypatch):
    monkeypatch.setattr(training, "_VALIDATIONS", 2)


def runs_of(folder):
    return json.loads((folder / "checkpoint.json").read_text())["runs"]


@pytest.mark.parametrize(
    ("algo", "limit"),
    [
        ("ppo", {"slot_quota": 1}),
        ("ppo", {"total_quota": 40}),
        ("a2c", {"slot_quota": 1}),
        ("sac", {"slot_quota": 1}),
        ("es", {"slot_quota": 1}),
    ],
)
def test_each_algorithm_learns_the_one_good_choice(algo, limit, tmp_path):
    # With other seeds, an untrained network may happen to rank the bidders rightly.
    steps, seed = {"sac": (2500, 4), "es": (6000, 0)}.get(algo, (12_000, 2))
    trained = train(algo, steps=steps, seed=seed, seeds=20, out=tmp_path, **TOY, **limit)
    assert trained.curve.revenue[0] < 0.35  # a random call earns 0.29
    runs = trained.results.runs.query("policy == 'trained'")
    assert runs.revenue.mean() > 0.8 * 40


@pytest.mark.parametrize("algo", ["ppo", "es"])
def test_with_no_quota_it_learns_to_skip_the_calls_that_do_not_pay(algo, tmp_path):
    trained = train(
        algo,
        steps=16_000 if algo == "ppo" else 6000,
        seeds=20,
        out=tmp_path,
        shares=[1],
        call_cost=0.25,
        **TOY,
    )
    runs = trained.results.runs.query("policy == 'trained'")
    assert runs.net_revenue.mean() > 0.55 * 40  # calling everyone nets 0, and the best is 0.75


@pytest.mark.parametrize("algo", ["a2c", "es"])
def test_a_seed_fixes_the_weights(algo, tmp_path):
    def weights(seed):
        train(algo, steps=2000, seed=seed, seeds=1, out=tmp_path, overwrite=True, **TOY)
        return next(tmp_path.glob("*.safetensors")).read_bytes()

    assert weights(1) == weights(1) != weights(2)


def test_the_command_writes_a_checkpoint_that_evaluate_takes(callout, one_screen, tmp_path):
    status, out, err = callout(*QUICK, "--shares", 0.2, 0.4)
    folder = tmp_path / "checkpoints" / "es"
    assert status == 0
    assert "On 5 unseen seeds, trained earns" in out
    assert "verdict" in out
    assert "on sha" in err
    one_screen(out, err)
    assert (folder / "curve.png").read_bytes().startswith(b"\x89PNG")
    (run,) = runs_of(folder)
    assert (run["algo"], run["shares"], run["limit"]) == ("es", [0.2, 0.4], "bidder")
    assert run["command"].startswith("callout train --algo es")
    flags = ("--market", "small", "--horizon", 50, "--shares", 0.2, "--seeds", 2)
    assert callout("evaluate", *flags, "--policies", "checkpoints/es")[0] == 0


def test_a_checkpoint_is_replaced_only_on_request(callout, tmp_path):
    callout(*QUICK, "--out", "mine")
    status, _, err = callout(*QUICK, "--out", "mine", "--seed", 1)
    assert (status, "--overwrite" in err) == (2, True)
    assert runs_of(tmp_path / "mine")[0]["seed"] == 0
    assert callout(*QUICK, "--out", "mine", "--seed", 1, "--overwrite")[0] == 0
    assert [run["seed"] for run in runs_of(tmp_path / "mine")] == [1]
    assert len(list((tmp_path / "mine").glob("[!.]*"))) == 3


def test_resuming_goes_on_from_the_best_weights_on_the_same_market(callout, tmp_path):
    callout(*QUICK, "--market", "paper", "--shares", 0.2, "--horizon", 10, "--out", "mine")
    assert callout("train", "--resume", "mine", "--steps", 1, "--seeds", 2)[0] == 0
    first, second = runs_of(tmp_path / "mine")
    for key in ("algo", "environment", "limit", "shares", "baselines"):
        assert first[key] == second[key]
    best = max(point["revenue"] for point in first["curve"])
    start = second["curve"][0]
    assert (start["steps"], start["revenue"]) == (first["curve"][-1]["steps"], best)


def test_a_market_made_in_python_must_be_given_again(tmp_path):
    train("es", steps=1, seeds=1, out=tmp_path, **TOY)
    with pytest.raises(CalloutError, match="Give the market"):
        train(resume=tmp_path)


def test_worse_weights_never_replace_better_ones(tmp_path, monkeypatch):
    from callout_agents.learned.es.cma_search import Evolution
    from callout_agents.learned.learner import Update

    good = Checkpoint.load(training.SHIPPED["learned"]).actor
    bad = good._replace(output=-good.output)
    updates = [Update(1, good, {}), Update(2, bad, {})]
    monkeypatch.setattr(Evolution, "learn", lambda self, report: [*map(report, updates)])
    trained = train("es", steps=2, seeds=1, out=tmp_path, horizon=200)
    assert trained.curve.revenue.idxmax() == 1
    np.testing.assert_array_equal(Checkpoint.load(tmp_path).actor.output, good.output)


def test_training_validation_and_report_share_no_seed():
    splits = split({"market": "small"}, None, None, 100_000)
    assert max(splits.test.seeds) < min(splits.validation.seeds)
    assert max(splits.validation.seeds) < min(training_seed(seed) for seed in range(1000))


@pytest.mark.parametrize(
    ("name", "quota"),
    {
        "small": 15,
        "segmented": 100,
        "paper": 10,
        "context": 3750,
        "shading": 100,
        "goals": 4,
    }.items(),
)
def test_a_named_market_keeps_its_own_limit(name, quota):
    assert list(split({"market": name}, None, None, None).training.quotas.values()) == [quota]


def test_the_end_of_a_log_is_reported_on_and_never_trained_on(tmp_path):
    bids = np.random.default_rng(0).lognormal(size=(200, 4))

    def outcome(scale):
        market = replay(np.concatenate([bids[:140], scale * bids[140:]]))
        trained = train("es", steps=4000, out=tmp_path, overwrite=True, market=market)
        assert set(trained.results.runs.slots) == {60}
        return trained.curve.revenue.tolist(), trained.results.runs.revenue.sum()

    (curve, revenue), (same_curve, more_revenue) = outcome(1), outcome(4)
    assert curve == same_curve
    assert more_revenue == pytest.approx(4 * revenue)


def test_the_command_trains_and_resumes_on_a_log_file(callout, tmp_path):
    write_log(record_log(market=SMALL, horizon=300), tmp_path / "bids.csv")
    status, out, _ = callout("train", "--algo", "es", "--steps", 1, "--log", "bids.csv")
    assert (status, "the log's last 90 slots" in out) == (0, True)
    status, out, _ = callout("train", "--resume", "checkpoints/es", "--steps", 1)
    assert (status, "the log's last 90 slots" in out) == (0, True)


def test_tensorboard_reads_the_log(tmp_path, sb3):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    trained = train("ppo", steps=1200, seeds=1, out=tmp_path, tensorboard=tmp_path / "board", **TOY)
    events = EventAccumulator(str(tmp_path / "board")).Reload()
    logged = [event.value for event in events.Scalars("validation/revenue_per_slot")]
    assert logged == pytest.approx(trained.curve.revenue.tolist())
    assert EventAccumulator(str(tmp_path / "board" / "PPO_1")).Reload().Scalars("train/value_loss")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--steps", 0), "steps must be"),
        (("--seed", -1), "seed must be"),
        (("--seeds", 0), "seeds must be"),
        (("--shares", 1), "nothing to learn"),
        (("--shares", 2), "share must be"),
        (("--resume", "absent"), "not a checkpoint"),
        (("--resume", "learned", "--reserve", 2), "Add --market"),
        (("--resume", "foresight"), "es cannot go on from this checkpoint"),
        (("--device", "cpu"), "es takes no hyperparameters"),
        (("--algo", "ppo", "--hyperparams", "learning_rat:1"), "learning_rate"),
        (("--algo", "ppo", "--hyperparams", "gamma"), "is not NAME:VALUE"),
        (("--algo", "ppo", "--hyperparams", "gamma:open('x','w')"), "is not NAME:VALUE"),
        (("--algo", "ppo", "--hyperparams", "batch_size:1"), "batch_size"),
        (("--algo", "ppo", "--device", "abacus"), "abacus"),
        (("--algo", "ppo", "--resume", "learned"), "only es trains"),
        (("--outside-option", "nobody"), "policy"),
        (("--algo", "foresight", "--bidding", "goals"), "name the market too"),
        (("--out", "file"), "is a file"),
        (("--log", "file", "--auction", "first_price"), "too short"),
    ],
)
def test_bad_flags_stop_it_before_anything_is_written(callout, tmp_path, flags, message):
    (tmp_path / "file").write_text("auction_id,bidder,bid\n1,a,2\n1,b,3\n2,a,1\n")
    status, _, err = callout("train", "--algo", "es", *flags)
    assert (status, message in err) == (2, True), err
    assert [path.name for path in tmp_path.iterdir()] == ["file"]


def test_without_the_extra_it_gives_the_install_command(callout, monkeypatch):
    for module in ("torch", "stable_baselines3", "cma", "tensorboard"):
        monkeypatch.setitem(sys.modules, module, None)
    for words in (
        QUICK,
        ("train",),
        ("train", "--algo", "foresight", "--steps", 1, "--hyperparams", "a:1"),
    ):
        status, _, err = callout(*words)
        assert (status, 'pip install ".[rl]"' in err) == (2, True)


def test_a_checkpoint_acts_without_loading_torch():
    script = (
        "import sys, callout_gym.wrappers, callout_agents as agents;"
        "[agents.make_policy(name, callout_gym.CalloutEnv()) for name in ('learned', 'foresight')];"
        "print({'torch', 'pandas', 'matplotlib'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"


@pytest.mark.integration
@pytest.mark.parametrize(("stop", "status"), [(signal.SIGINT, 130), (signal.SIGKILL, -9)])
def test_an_interrupted_run_leaves_a_checkpoint_that_works(stop, status, tmp_path):
    command = [sys.executable, "-m", "callout_agents", "train", "--algo", "es", "--out", tmp_path]
    with subprocess.Popen([*command, "--steps", "2000000"], stderr=subprocess.PIPE) as process:
        validations = (line for line in process.stderr if b" steps " in line)
        for _ in range(3):  # the third is followed at once by the second save
            next(validations)
        process.send_signal(stop)
        assert b"Traceback" not in process.stderr.read()
    assert process.returncode == status
    env = CalloutEnv(market=SMALL, horizon=50, slot_quota=2)
    assert play(env, make_policy(tmp_path, env))["calls"].sum() == 100
