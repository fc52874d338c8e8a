"""How fast the exchange steps, beside CartPole in the same run.

    python benchmarks/speed.py [--repeats 5] [--only steps scaling horizon jobs start]

Everything is `Callout-v0` with 10% of the bidders called and resets included. Each figure is the
median of repeats that take turns with its yardstick, so that a busy machine slows both alike.
"""

import argparse
import itertools
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import gymnasium as gym
import numpy as np

from callout_agents import evaluate

HORIZON = 20_000
CALLOUT = [sys.executable, "-m", "callout_agents"]
SWEEP = [*CALLOUT, "evaluate", "--market", "segmented", "--seeds", "10"]
FIRST_STEP = (
    "import gymnasium, callout_gym; env = gymnasium.make('Callout-v0');"
    "env.reset(); env.step(env.action_space.sample())"
)
LONG_RUN = r"""
import gymnasium, numpy, re, sys, time
env = gymnasium.make('callout_gym:Callout-v0', horizon=int(sys.argv[1]))
actions = [numpy.arange(100) % 10 == turn for turn in range(10)]
env.reset(seed=0); env.step(actions[0])
start = time.perf_counter(); env.reset(seed=0)
for slot in range(int(sys.argv[1])):
    env.step(actions[slot % 10])
# Linux's own figure, since getrusage would count the parent's peak too.
peak = re.search(r'VmHWM:\s*(\d+)', open('/proc/self/status').read())[1]
print(time.perf_counter() - start, int(peak) / 1024)
"""

Measure = Callable[[], object]
Row = tuple[str, str, str, str]


def medians(repeats: int, *measures: Measure) -> np.ndarray:
    return np.median([[measure() for measure in measures] for _ in range(repeats)], axis=0)


def per_second(count: int, work: Callable[[], object]) -> Measure:
    return lambda: count / seconds(work)


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def one_environment(name: str, actions: np.ndarray, steps: int, **keywords: object) -> Measure:
    env, turns = gym.make(name, **keywords), list(actions)

    def work() -> None:
        env.reset(seed=0)
        for action in itertools.islice(itertools.cycle(turns), steps):
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()

    work()
    return per_second(steps, work)


def cartpole() -> Measure:
    return one_environment("CartPole-v1", np.random.default_rng(0).integers(2, size=999), 60_000)


def calls(*shape: int) -> np.ndarray:
    return (np.random.default_rng(0).random(shape) < 0.1).astype(np.int8)


def exchange(n: int = 100) -> Measure:
    market = {"kind": "segmented", "n_bidders": n}
    return one_environment("callout_gym:Callout-v0", calls(1009, n), 3 * HORIZON, market=market)


def vector(lanes: int) -> tuple[Measure, Measure]:
    """One whole episode and its autoreset, and the floor: only writing the observations."""
    env, actions = gym.make_vec("callout_gym:Callout-v0", lanes), list(calls(101, lanes, 100))
    obs, _ = env.reset(seed=0)

    def work() -> None:
        for action in itertools.islice(itertools.cycle(actions), HORIZON + 1):
            env.step(action)

    def floor() -> None:
        for _ in range(2000):
            obs.copy()

    return per_second(lanes * HORIZON, work), per_second(lanes * 2000, floor)


def evaluating(shares: list[float], seeds: int) -> Measure:
    """All of `evaluate`. The run that calls everyone, for comparison, is timed but not counted."""
    evaluate(["sha"], market="small")
    keywords = {"market": "segmented", "shares": shares, "seeds": seeds}
    return per_second(len(shares) * seeds * HORIZON, lambda: evaluate(["sha"], **keywords))


def steps(repeats: int) -> Iterator[Row]:
    sweeps = (evaluating([0.08, 0.09, 0.11, 0.12], 32), evaluating([0.1], 128))
    measures, yardstick = (exchange(), *vector(16), *vector(64), *vector(256), *sweeps), cartpole()
    rates = medians(repeats, *(own for measure in measures for own in (yardstick, measure)))
    base, (single, usual, usual_floor, few, few_floor, many, many_floor, sweep, one_share) = (
        np.median(rates[::2]),
        rates[1::2],
    )

    def row(name: str, rate: float, floor: float | None = None) -> Row:
        beside = f"CartPole {base:,.0f}" + (f"; floor {floor:,.0f}" if floor else "")
        return name, f"{rate:,.0f} slots/s", beside, f"{rate / base:.1f}× CartPole"

    yield row("One environment", single)
    yield row("16 lanes", usual, usual_floor)
    yield row("64 lanes", few, few_floor)
    yield row("256 lanes", many, many_floor)
    yield row("Evaluating `sha`, 4 shares around 10% × 32 seeds", sweep)
    yield row("Evaluating `sha`, 1 share × 128 seeds", one_share)


def scaling(repeats: int) -> Iterator[Row]:
    few, many = 1e6 / medians(repeats, exchange(100), exchange(1000))
    yield "1,000 bidders", f"{many:.1f} µs a step", f"100: {few:.1f} µs", f"{many / few:.1f}×"


def horizon(repeats: int) -> Iterator[Row]:
    def run(slots: int) -> Measure:
        command = [sys.executable, "-c", LONG_RUN, str(slots)]
        return lambda: [float(word) for word in subprocess.check_output(command).split()]

    short, long = medians(repeats, run(200_000), run(2_000_000))
    found, beside = (f"{own[0]:.1f} s, {own[1]:.0f} MB" for own in (long, short))
    ratio = "{:.1f}× the time, {:.2f}× the memory".format(*long / short)
    yield "A horizon of 2 million", found, f"200,000: {beside}", ratio


def command(*words: str, **variables: str) -> Measure:
    def run() -> float:
        with tempfile.TemporaryDirectory() as folder:
            env = os.environ | {name: own.format(folder) for name, own in variables.items()}
            options = {"cwd": Path(folder), "env": env, "check": True, "capture_output": True}
            return seconds(lambda: subprocess.run(words, **options))

    return run


def jobs(repeats: int) -> Iterator[Row]:
    command(*SWEEP, "--horizon", "100")()
    alone, together = medians(
        min(repeats, 3), command(*SWEEP, NUMBA_NUM_THREADS="1"), command(*SWEEP, "--jobs", "2")
    )
    beside = f"one thread: {alone:.0f} s"
    yield "A sweep with `--jobs 2`", f"{together:.0f} s", beside, f"{alone / together:.2f}× as fast"


def start(repeats: int) -> Iterator[Row]:
    first_step = (sys.executable, "-c", FIRST_STEP)
    measures = {
        "Import and a first step": command(*first_step),
        "The same, compiling": command(*first_step, NUMBA_CACHE_DIR="{}"),
        "`callout --help`": command(*CALLOUT, "--help"),
    }
    for name, measure in measures.items():
        yield name, f"{statistics.median(measure() for _ in range(repeats)):.2f} s", "", ""


def main() -> None:
    parts = {part.__name__: part for part in (steps, scaling, horizon, jobs, start)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    args = parser.parse_args()
    print("| Measure | Result | Yardstick | Ratio |\n| --- | --- | --- | --- |")
    for name in args.only:
        for row in parts[name](args.repeats):
            print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
