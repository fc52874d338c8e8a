"""What a decision costs in Python, Go and Java, side by side with a step of CartPole.

    python benchmarks/runtimes.py [--auction second_price] [--rounds 7]

There are 25 bidders, each with a quota, so that the pacer runs. It needs Go and a JDK, and an idle
machine with two cores.
"""

import argparse
import json
import subprocess
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import gymnasium
import numpy as np

from callout_agents import Shaper
from serving import NAMES, first_shaper, requests_of, row, table

RUNTIMES = Path(__file__).parents[1] / "agents" / "runtimes"


def microseconds(work, items):
    """The mean, and the 99th percentile."""
    times = [time.perf_counter()]
    for item in items:
        work(item)
        times.append(time.perf_counter())
    return np.mean(np.diff(times)) * 1e6, np.quantile(np.diff(times), 0.99) * 1e6


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--auction", default="first_price")
    parser.add_argument("--rounds", type=int, default=7)
    args = parser.parse_args()
    quotas = dict.fromkeys(NAMES, 500)
    shaper, later = first_shaper(100, auction=args.auction, quotas=quotas, window="1h")
    requests = [{"request": request, "bidders": bidders} for request, bidders in requests_of(later)]
    lines = "".join(json.dumps(request) + "\n" for request in requests).encode()
    env = gymnasium.make("CartPole-v1")
    env.reset(seed=0)

    def cartpole():
        return microseconds(lambda at: any(env.step(at % 2)[2:4]) and env.reset(), range(20_000))[0]

    with tempfile.TemporaryDirectory() as folder:
        Shaper.save(shaper, stored := Path(folder, "shaper"))
        subprocess.run(["go", "build", "-o", folder, "./example"], cwd=RUNTIMES / "go", check=True)
        subprocess.run(
            ["javac", "-d", folder, *RUNTIMES.glob("java/src/main/**/*.java")], check=True
        )

        def python():
            fresh = Shaper.load(stored)
            return microseconds(lambda request: fresh.decide(**request), requests)

        def port(threads, *example):
            command = [*example, stored, "--bench", "--threads", str(threads)]
            return lambda: map(float, subprocess.check_output(command, input=lines).split())

        works = {"Python": python}
        for threads, name in enumerate(("", ", two threads"), 1):
            works[f"Go{name}"] = port(threads, Path(folder, "example"))
            works[f"Java{name}"] = port(threads, "java", "-cp", folder, "Example")
        found = defaultdict(list)
        for _ in range(args.rounds):
            for name, work in works.items():
                before = cartpole()
                mean, slow = work()
                found[name].append((mean, slow, 2 * mean / (before + cartpole())))
    table("", "µs for each request", "99th percentile, µs", "Steps of CartPole")
    for name, rounds in found.items():
        row(name, *(f"{median:.1f}" for median in np.median(rounds, axis=0)))


if __name__ == "__main__":
    main()
