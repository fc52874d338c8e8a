"""Regenerate the leaderboard in docs/results.md, and its results in docs/leaderboard.json.

    python benchmarks/leaderboard.py --runs FOLDER [--policies NAME ...] [--jobs N]

By default it runs every built-in policy, and the models of `sb3.py`, which it first trains if the
folder lacks them. With `--policies`, the others keep their stored results.
"""

import argparse
import json
import re
from pathlib import Path

from sb3 import LAGRANGIAN, trained

from callout_agents import TASKS, benchmark
from callout_agents.policies.specs import BUILT_IN
from callout_agents.report.benchmark import score_cells, score_text, worst_text
from callout_agents.suite.scores import tables_of
from callout_agents.suite.storage import merged, read_record
from callout_agents.suite.tasks import environment_of

DOCS = Path(__file__).parents[1] / "docs"
TRAINED = ("sb3_ppo", "sb3_ppo_untrained", "lagrangian_ppo")
POLICIES = [*(name for name, spec in BUILT_IN.items() if not spec.sees_market), *TRAINED]
ALSO_TRANSFER = ("sha", "planner")  # the others were trained on those tests' settings


def model_for(name, task, seed, runs):
    if name != "lagrangian_ppo":
        return trained(task.name, seed, runs, is_untrained=name.endswith("untrained"))
    reacts = environment_of(task)[1].bidding is not None  # otherwise there is nothing to steer
    return trained(LAGRANGIAN + task.name, seed, runs) if reacts else "planner"


def run(name, args):
    tasks = [task for task in TASKS.values() if task.track == "main" or name in ALSO_TRANSFER]
    policy = name
    if name in TRAINED:
        policy = [
            {task.name: model_for(name, task, seed, args.runs) for task in tasks}
            for seed in range(1 if name.endswith("untrained") else 3)
        ]
    results = benchmark({name: policy}, tasks, jobs=args.jobs)
    print(results, flush=True)
    return results._record


def markdown(tables):
    cells, lines = score_cells(tables), []
    for track, tasks in tables.tasks_by_track().items():
        rows = [[f"The {track} track", "Mean", "Worst", *tasks]]
        rows.append(["---"] * len(rows[0]))
        for name, row in tables.ranking(track).items():
            scores = [cells[name, task] for task in tasks]
            rows.append([f"`{name}`", score_text(row), worst_text(row), *scores])
        lines += ["", *(f"| {' | '.join(row)} |" for row in rows)]
    return "\n".join(lines) + "\n\n"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--policies", nargs="+", choices=POLICIES, default=POLICIES)
    parser.add_argument("--runs", type=Path, required=True)
    parser.add_argument("--jobs", type=int, default=-1)
    args, stored, page = parser.parse_args(), DOCS / "leaderboard.json", DOCS / "results.md"
    for name in args.policies:
        records = [run(name, args)]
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
