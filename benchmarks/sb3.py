"""Stock PPO on `PerBidderVecEnv`: on the benchmark's tasks, and steering the planner on `goals`.

    python benchmarks/sb3.py [--tasks NAME ...] [--seeds 0 1 2] [--steps N]

Every task has the same hyperparameters, and each run takes one thread. Revenue is on the
benchmark's first test seeds, which training never meets.
"""

import argparse
import time
import warnings

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3 import PPO

from callout_agents import TASKS, make_policy
from callout_agents.learned import PerBidderVecEnv, VectorSteerPlanner, from_sb3

STEERING = "steering"
FIRST_TEST_SEED = 7_000_000_000
SHARED = {"batch_size": 2560, "learning_rate": lambda remaining: 0.003 * max(remaining, 0)}


def untrained(task, steers, seed):
    lanes = gym.make_vec(task.env_id, 32 if steers else 16, **task.training_keywords)
    network = {"net_arch": [32, 32]}
    if steers:
        lanes = VectorSteerPlanner(lanes)
        own = {"gamma": 0.9, "gae_lambda": 0.9, "n_steps": 40, "n_epochs": 4}
        network["log_std_init"] = -1
    else:
        own = {"gamma": 0, "n_steps": 32, "n_epochs": 1}
    env = PerBidderVecEnv(lanes)
    return PPO("MlpPolicy", env, seed=seed, policy_kwargs=network, **SHARED, **own)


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


def main():
    names = [name for name, task in TASKS.items() if task.track == "main"]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--tasks", nargs="+", default=[*names, STEERING])
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--steps", type=int, default=6_000_000, help="a fifth of it for steering")
    parser.add_argument("--episodes", type=int, default=32)
    args = parser.parse_args()
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "You have specified a mini-batch")
    print("| Task | Against | Untrained | Trained, by seed | CPU seconds |\n" + "| --- " * 5 + "|")
    for name in args.tasks:
        steers = name == STEERING
        task = TASKS["goals" if steers else name]
        rival = "planner" if steers else "sha"
        base = revenues(task, rival, args.episodes)
        before = revenues(task, from_sb3(untrained(task, steers, args.seeds[0])), args.episodes)
        cells, seconds = [], []
        for seed in args.seeds:
            model, start = untrained(task, steers, seed), time.process_time()
            model.learn(args.steps // 5 if steers else args.steps)
            seconds.append(time.process_time() - start)
            cells.append(ratio_text(revenues(task, from_sb3(model), args.episodes), base))
        row = (name, f"`{rival}`", f"{before.sum() / base.sum():.2f}", ", ".join(cells))
        print(f"| {' | '.join(row)} | {max(seconds):.0f} |", flush=True)


if __name__ == "__main__":
    main()
