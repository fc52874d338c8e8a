"""Regenerate the leaderboard in docs/results.md, and its results in docs/leaderboard.json.

    python benchmarks/leaderboard.py [--policies NAME ...] [--jobs N]

By default it runs every built-in policy, and Stable-Baselines3's PPO as it comes, which it first
trains on each task. With `--policies`, the others keep their stored results.
"""

import argparse
import json
import re
from pathlib import Path

import gymnasium as gym

from callout_agents import TASKS, benchmark
from callout_agents.policies.specs import BUILT_IN
from callout_agents.report.benchmark import score_cells, score_text
from callout_agents.report.wording import percent
from callout_agents.suite.scores import tables_of
from callout_agents.suite.storage import merged, read_record

DOCS = Path(__file__).parents[1] / "docs"
PPO, PPO_SLOTS = "sb3_ppo", 50_000
POLICIES = [*(name for name, spec in BUILT_IN.items() if not spec.sees_market), PPO]
ALSO_TRANSFER = ("sha", "planner", PPO)  # `foresight` was trained on those tests' settings


def stock_ppo(task):
    import stable_baselines3
    import torch

    from callout_agents.learned import from_sb3

    torch.set_num_threads(1)
    env = gym.make(task.env_id, **task.training_keywords)
    return from_sb3(stable_baselines3.PPO("MlpPolicy", env, seed=0).learn(PPO_SLOTS))


def run(name, jobs):
    tasks = [task for task in TASKS.values() if task.track == "main" or name in ALSO_TRANSFER]
    policy = {task.name: stock_ppo(task) for task in tasks} if name == PPO else name
    results = benchmark({name: policy}, [task.name for task in tasks], jobs=jobs)
    print(results, flush=True)
    return results._record


def markdown(tables):
    cells, lines = score_cells(tables), []
    goals = {row["policy"]: row["goals_met"] for row in tables.scores if row["task"] == "goals"}
    for track, tasks in tables.tasks_by_track().items():
        is_main = track == "main"
        rows = [[f"The {track} track", "Interquartile mean", *tasks, *["Goals met"] * is_main]]
        rows.append(["---"] * len(rows[0]))
        for name, row in tables.ranking(track).items():
            scores = [cells[name, task] for task in tasks]
            met = [percent(goals.get(name))] * is_main
            rows.append([f"`{name}`", score_text(row), *scores, *met])
        lines += ["", *(f"| {' | '.join(row)} |" for row in rows)]
    return "\n".join(lines) + "\n\n"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--policies", nargs="+", choices=POLICIES, default=POLICIES)
    parser.add_argument("--jobs", type=int, default=-1)
    args, stored, page = parser.parse_args(), DOCS / "leaderboard.json", DOCS / "results.md"
    for name in args.policies:
        records = [run(name, args.jobs)]
        if stored.exists():
            records.insert(0, read_record(stored))
            records[0]["policies"].pop(name, None)
        record, _ = merged(records)
        stored.write_text(json.dumps(record, separators=(",", ":")) + "\n")
        table = markdown(tables_of(record))
        before, _, after = re.split(
            r"(?<=<!-- leaderboard -->\n)|(?=<!-- end -->)", page.read_text()
        )
        page.write_text(before + table + after)


if __name__ == "__main__":
    main()
