"""Compute the benchmark's reference results, and compare them with the frozen ones.

    python benchmarks/references.py [--tasks NAME ...] [--freeze]

`--freeze` stores those of the named tasks. It is for a new task or a new version, and nothing else.
"""

import argparse
import json
from pathlib import Path

import numpy as np

from callout_agents import suite
from callout_agents.suite.benchmark import play_task, roles
from callout_agents.suite.tasks import TASKS, environment_of

FILE = Path(suite.__file__).with_name("references.json")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=[])
    parser.add_argument("--freeze", action="store_true")
    args, frozen = parser.parse_args(), json.loads(FILE.read_text())
    if args.freeze and not args.tasks:
        parser.error("Name the tasks to freeze, with --tasks.")
    print("| Task | rqt | gra | sha | Reference | Least gap on a seed | Now ÷ frozen |")
    print("| --- | --- | --- | --- | --- | --- | --- |")
    for name in args.tasks or TASKS:
        task, settings = TASKS[name], environment_of(TASKS[name])[1]
        found = {role: play_task(task, spec) for role, spec in roles(task).items()}
        if args.freeze:
            rounded = json.loads(json.dumps(found), parse_float=lambda x: float(f"{float(x):.12g}"))
            frozen[name] = rounded
            lines = (f" {json.dumps(key)}: {json.dumps(frozen[key])}" for key in frozen)
            FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n")
        now = np.array([episodes["revenue"] for episodes in found.values()])
        then = np.array([frozen[name][role]["revenue"] for role in found])
        means = " | ".join(f"{mean:.3f}" for mean in now.mean(axis=1) / settings.horizon)
        ratios = ", ".join(f"{ratio:.4f}" for ratio in now.sum(axis=1) / then.sum(axis=1))
        print(f"| {name} | {means} | {(now[-1] / now[0]).min() - 1:.0%} | {ratios} |", flush=True)


if __name__ == "__main__":
    main()
