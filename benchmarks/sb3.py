"""Stock PPO on `PerBidderVecEnv`: on the benchmark's tasks, and steering the planner on `goals`.

    python benchmarks/sb3.py --runs FOLDER [--tasks NAME ...] [--seeds 0 1 2] [--only-train]

Every task has the same hyperparameters, and each run takes one thread. It trains what the folder
lacks. Revenue is on the benchmark's test seeds, which training never meets.
"""

import argparse
import time
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3 import PPO

from callout_agents import TASKS, evaluate, make_policy
from callout_agents.evaluation.outside_option import outside_option_of
from callout_agents.learned import PerBidderVecEnv, VectorSteerPlanner
from callout_gym.wrappers import WelfareCost

STEERING = "steering"
LAGRANGIAN = "lagrangian-"  # and then a task
FIRST_TEST_SEED = 7_000_000_000
N_ENVS = 800  # lanes × bidders
STEPS = 24_000_000
SHARED = {
    "batch_size": 2560,
    "learning_rate": lambda remaining: 0.003 * max(remaining, 0),
    "policy_kwargs": {"net_arch": [32, 32], "log_std_init": -1},
}
CALLING = {"gamma": 0, "n_steps": 32, "n_epochs": 1}
LOOKING_AHEAD = {"gamma": 0.9, "gae_lambda": 0.9, "n_steps": 40, "n_epochs": 4}
# Exploring costs welfare too, and the multiplier would charge the policy for it.
QUIET = {"policy_kwargs": SHARED["policy_kwargs"] | {"log_std_init": -2.3}}


def trained(name, seed, runs, is_untrained=False):
    """The path of the model for a task, for `STEERING`, or for `LAGRANGIAN` and a task."""
    path = Path(runs, f"{name}-{'untrained' if is_untrained else seed}.zip")
    if path.exists():
        return str(path)
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "You have specified a mini-batch")
    steers = name not in TASKS
    task = TASKS["goals" if name == STEERING else name.removeprefix(LAGRANGIAN)]
    n_bidders = gym.make(task.env_id, **task.training_keywords).unwrapped.settings.n_bidders
    lanes = gym.make_vec(task.env_id, N_ENVS // n_bidders, **task.training_keywords)
    keywords = SHARED | (LOOKING_AHEAD if steers else CALLING)
    if name.startswith(LAGRANGIAN):
        lanes = WelfareCost(lanes, outside_option(task))
        keywords |= QUIET
    env = PerBidderVecEnv(VectorSteerPlanner(lanes) if steers else lanes)
    model = PPO("MlpPolicy", env, seed=seed, **keywords)
    start = time.process_time()
    if not is_untrained:
        model.learn(STEPS // 20 if steers else STEPS)
    model.save(path)
    path.with_suffix(".seconds").write_text(f"{time.process_time() - start:.0f}")
    return str(path)


def outside_option(task):
    """From seeds that are not the test's."""
    runs = evaluate(["sha"], env=task.env_id, seeds=400).runs
    return outside_option_of(float((runs.welfare / runs.slots).mean()))


def revenues(task, policy, episodes):
    lanes = gym.make_vec(task.env_id, episodes, **task.keywords)
    act = make_policy(policy, lanes)
    obs, info = lanes.reset(seed=FIRST_TEST_SEED)
    total = np.zeros(episodes)
    for _ in range(lanes.unwrapped.settings.horizon):
        obs, reward, _, _, info = lanes.step(act(obs, info))
        total += reward
    return total


def ratio_text(earned, base):
    ratio = earned.sum() / base.sum()
    error = np.std(earned - ratio * base, ddof=1) / base.mean() / len(base) ** 0.5
    return f"{ratio:.3f} ± {error:.3f}"


def row(name, paths, untrained, episodes):
    task = TASKS["goals" if name == STEERING else name]
    rival = "planner" if name == STEERING else "sha"
    base = revenues(task, rival, episodes)
    before = revenues(task, untrained, episodes).sum() / base.sum()
    after = ", ".join(ratio_text(revenues(task, path, episodes), base) for path in paths)
    seconds = max(int(Path(path).with_suffix(".seconds").read_text()) for path in paths)
    return f"| {name} | `{rival}` | {before:.2f} | {after} | {seconds} |"


def main():
    names = [name for name, task in TASKS.items() if task.track == "main"]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=Path, required=True)
    parser.add_argument("--tasks", nargs="+", default=[*names, STEERING])
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--episodes", type=int, default=32)
    parser.add_argument("--only-train", action="store_true")
    args = parser.parse_args()
    args.runs.mkdir(parents=True, exist_ok=True)
    print("| Task | Against | Untrained | Trained, by seed | CPU seconds |\n" + "| --- " * 5 + "|")
    for name in args.tasks:
        paths = [trained(name, seed, args.runs) for seed in args.seeds]
        untrained = trained(name, 0, args.runs, is_untrained=True)
        if not args.only_train:
            print(row(name, paths, untrained, args.episodes), flush=True)


if __name__ == "__main__":
    main()
