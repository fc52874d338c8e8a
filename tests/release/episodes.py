"""Digests of each id's seeded episode.

To pin a new release, run `python tests/release/episodes.py > tests/release/COMMIT.json`.
"""

import json

import gymnasium as gym
import numpy as np

from callout_agents import make_policy

SLOTS = 2100  # past two windows and two blocks of draws
BASELINES = ("rqt", "gra", "sha", "learned")


def episode(name, policy=None):
    """The spaces, and a digest of each value that a seeded episode shows."""
    env = gym.make(name)
    act = policy and make_policy(policy, env, seed=3)
    obs, info = env.reset(seed=7)
    n, steps = env.action_space.n, []
    for slot in range(SLOTS):
        action = act(obs, info) if act else (np.arange(n) * 7 + slot * slot) % 11 < 2
        obs, reward, done, _, info = env.step(action)
        steps.append({"obs": obs, "reward": reward, "done": done, **info})
        if done:
            obs, info = env.reset()
    digests = {"spaces": [repr(env.observation_space), repr(env.action_space)]}
    for key in steps[0]:
        values = np.array([step[key] for step in steps], np.float64).ravel()
        # Weighted by position, so that values which trade places change the digest too.
        digests[key] = [values.sum(), (values * (np.arange(len(values)) % 1009)).sum()]
    return digests


def episodes():
    ids = [name for name, spec in gym.registry.items() if "callout_gym" in str(spec.entry_point)]
    found = {name: episode(name) for name in ids}
    return found | {f"CalloutSmall-v0 {name}": episode(ids[2], name) for name in BASELINES}


if __name__ == "__main__":
    lines = (f" {json.dumps(name)}: {json.dumps(digests)}" for name, digests in episodes().items())
    print("{\n" + ",\n".join(lines) + "\n}")
