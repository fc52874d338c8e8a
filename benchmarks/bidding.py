"""What foresight earns from bidders who react, how far a replay misleads, and a step's cost.

    python benchmarks/bidding.py [--seeds 40] [--dense] [--only foresight replay speed]
    python benchmarks/bidding.py --tune

`--dense` gives bidders more interests and more alike spreads than the ids do. `--tune` finds the
constants of `FarSighted`, on seeds from 1,000 on. The tables use seeds from 5,000 on.
"""

import argparse
import itertools
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from scipy.optimize import minimize

from callout_agents import make_policy
from callout_agents.policies.oracles.informed_myopic import InformedMyopic
from callout_agents.stats.intervals import Sampling
from callout_gym import Draws, Goals, SegmentedMarket
from callout_gym.engine.auction import revenues
from callout_gym.engine.configure import configure
from callout_gym.engine.exchange import Exchange
from callout_gym.engine.rollout import Observer, roll_out
from callout_gym.markets.segmented import Population
from callout_gym.registration import ENVIRONMENTS

TUNING_SEEDS, FIRST_SEED = range(1000, 1008), 5000
STEER_EVERY = 10  # slots
IDS = ("CalloutShading-v0", "CalloutBudgets-v0", "CalloutGoals-v0")
SHADING, BUDGETS, GOALS = (ENVIRONMENTS[name] for name in IDS)
Keywords = dict[str, Any]


class FarSighted(NamedTuple):
    """The myopic oracle, with each bidder's payments and wins weighted by its hidden state.

    With `x` the logarithm of its multiplier, a payment counts `exp(power * x)` times. A win adds
    `bonus + per_multiplier * x + per_lead * lead`, where `lead` is 0 for a bidder who is an epoch
    or more behind its goal, and 2 for one who is an epoch ahead.
    """

    power: float = 0.0
    bonus: float = 0.0
    per_multiplier: float = 0.0
    per_lead: float = 0.0

    def steer(self, oracle: InformedMyopic, exchange: Exchange, slot: int) -> None:
        states, horizon = exchange.bidder_states, exchange.settings.horizon
        if states is None:
            return
        x, reacts = np.log(states.multiplier), states.rule != "value"
        epochs_ahead = (states.wins * horizon / states.goal - slot) / 100
        lead = np.nan_to_num(epochs_ahead.clip(-1, 1) + 1)
        oracle.payment_weights[:] = np.exp(self.power * x)
        oracle.win_bonuses[:] = reacts * (
            self.bonus + self.per_multiplier * x + self.per_lead * lead
        )


class Row(NamedTuple):
    bidding: str
    limit: str
    keywords: Keywords
    rule: FarSighted | None = None  # for budgets and goals


EACH, FOUR = "10% for each bidder", "4 calls a slot"
ROWS = (
    Row("Fixed", FOUR, GOALS | {"bidding": None}),
    Row("Shading", EACH, SHADING),
    Row("Shading", FOUR, SHADING | {"bidder_quota": None, "slot_quota": 4}),
    Row("Budgets", FOUR, BUDGETS, FarSighted(2.65, 2.29, 1.09)),
    Row("Goals", FOUR, GOALS, FarSighted(2.77, -4.61, -1.81, -3.82)),
    Row(
        "Goals, `max_multiplier=1.5`",
        FOUR,
        GOALS | {"bidding": Goals(max_multiplier=1.5)},
        FarSighted(5.0, -2.11, -7.33, -7.15),
    ),
    Row(
        "Goals, `fraction=1/3`",
        FOUR,
        GOALS | {"bidding": Goals(fraction=1 / 3)},
        FarSighted(-0.13, -0.36, -0.06, -1.8),
    ),
)


@dataclass(frozen=True, kw_only=True)
class DenseMarket(SegmentedMarket):
    """A bidder cares about 40% of the segments, not 30%, and its log-sd is U[0.3, 0.8]."""

    def draw_bidders(self, draws: Draws) -> Population:
        bidders, shape = super().draw_bidders(draws), (self.n_segments, self.n_bidders)
        cares, level = draws.uniform("cares", *shape) < 0.4, draws.uniform("level", *shape)
        bidders.distributions[..., 0] = np.where(cares, 0.3 + 0.6 * level, 0.05 * level)
        bidders.distributions[..., 2] = 0.3 + 0.5 * draws.uniform("log-sd", self.n_bidders)
        return bidders


class Run(NamedTuple):
    revenue: np.ndarray  # [seeds], a slot, as is welfare
    welfare: np.ndarray
    goals_met: float
    called: np.ndarray  # [slots, seeds, bidders], as are the bids, if they were recorded
    bids: np.ndarray


def run(
    keywords: Keywords,
    seeds: Sequence[int],
    policy: FarSighted | np.ndarray | str,
    record: bool = False,
) -> Run:
    """Play a steered oracle, a schedule of calls, or a built-in policy that needs no history."""
    exchange = Exchange(*configure(keywords, len(seeds)), keep_history=False)
    frame, horizon, observers, steps = exchange.blank_frame(), exchange.settings.horizon, [], []
    exchange.reset(dict(enumerate(seeds)), frame)
    if record:
        observers.append(Observer(range(1, horizon + 1), lambda _, info: steps.append(info)))
    if isinstance(policy, FarSighted):
        act = oracle = InformedMyopic(exchange)
        stops = range(0, horizon, STEER_EVERY) if any(policy) else ()
        observers.append(Observer(stops, lambda slot, _: policy.steer(oracle, exchange, slot)))
    elif isinstance(policy, str):
        act = make_policy(policy, exchange.settings, seed=list(seeds))
    else:

        def act(obs: np.ndarray, info: dict[str, Any]) -> np.ndarray:
            return policy[info["slot"][0]]

    roll_out(exchange, frame, act, observers)
    states, totals = exchange.bidder_states, exchange.state.lanes
    met = np.zeros(0) if states is None else states.goal_met[states.rule == "goals"]
    return Run(
        totals["revenue"] / horizon,
        totals["welfare"] / horizon,
        met.mean() if met.size else np.nan,
        *(np.array([step[key] for step in steps]) for key in ("called", "bids")),
    )


def far_sighted(row: Row, seeds: range) -> Run | None:
    if row.bidding != "Shading":
        return row.rule and run(row.keywords, seeds, row.rule)
    # Once bids have adapted, first price earns about what second price earns on the values.
    adapted = row.keywords | {"bidding": None, "auction": "second_price"}
    return run(row.keywords, seeds, run(adapted, seeds, FarSighted(), record=True).called)


def ratio(top: np.ndarray, bottom: np.ndarray, form: str = ".3f") -> str:
    value, low, high = Sampling(np.ones(len(top)), 1).ratio(top, bottom)
    return f"{value:{form}} ({low:{form}} to {high:{form}})"


def foresight(rows: Sequence[Row], seeds: range) -> Iterator[Sequence[str]]:
    yield (
        *("Bidding", "Limit", "Revenue a slot: random, myopic", "Far-sighted ÷ myopic"),
        *("Welfare a slot: myopic, far-sighted", "Goals met: myopic, far-sighted"),
    )
    for row in rows:
        random, myopic = (run(row.keywords, seeds, policy) for policy in ("rqt", FarSighted()))
        far = far_sighted(row, seeds)
        both = [myopic, far] if far else [myopic]
        yield (
            *row[:2],
            f"{random.revenue.mean():.2f}, {myopic.revenue.mean():.2f}",
            ratio(far.revenue, myopic.revenue) if far else "",
            ", ".join(f"{each.welfare.mean():.2f}" for each in both),
            ", ".join(f"{each.goals_met:.0%}" for each in both if each.goals_met >= 0),
        )


def replay(rows: Sequence[Row], seeds: range) -> Iterator[Sequence[str]]:
    """Today calls everyone. The same cut meets today's logged bids, and bidders who react."""
    yield "Bidding", "Cut to", "A random half", "The best half", "The best half of the bidders"
    schedules: dict[object, list[np.ndarray]] = {}
    for row in rows:
        free = row.keywords | {"bidder_quota": None, "slot_quota": None}
        limit, half = "12 calls a slot", {"slot_quota": 12}
        if row.limit == EACH:
            limit, half = "50% for each bidder", {"bidder_quota": free["window"] // 2}
        first_price = free.get("auction") == "first_price"
        if (limit, first_price) not in schedules:  # chosen on values, blind to hidden state
            fixed = free | half | {"bidding": None}
            cuts = (run(fixed, seeds, policy, record=True) for policy in ("rqt", FarSighted()))
            schedules[limit, first_price] = [cut.called for cut in cuts]
        today, cells = run(free, seeds, "all", record=True), []
        mean_bids = today.bids.mean(axis=0)
        best = np.broadcast_to(mean_bids > np.median(mean_bids, axis=1)[:, None], today.bids.shape)
        for calls in (*schedules[limit, first_price], best):
            kept = (today.bids * calls).reshape(-1, calls.shape[-1])
            replayed = revenues(kept, 1.0, first_price).reshape(calls.shape[:2]).mean(axis=0)
            true = run(free, seeds, calls).revenue
            parts = (f"{each.sum() / today.revenue.sum():.0%}" for each in (replayed, true))
            cells.append(f"{' ÷ '.join(parts)} = {ratio(replayed, true, '.2f')}")
        yield row.bidding, limit, *cells


def speed(rows: Sequence[Row], seeds: range) -> Iterator[Sequence[str]]:
    """CPU time, over whole episodes and their resets, in turns with the same id without bidding."""
    yield "Id", "Lanes", "µs a step", "With fixed bids", "Ratio"

    def microseconds(env: Any, actions: list[np.ndarray]) -> float:
        start = time.process_time()
        env.reset(seed=0)
        for action in itertools.islice(itertools.cycle(actions), 4000):
            env.step(action)
        return (time.process_time() - start) * 1e6 / 4000

    for name, lanes in itertools.product(IDS, (1, 16, 256)):
        envs = [
            gym.make(name, **rule) if lanes == 1 else gym.make_vec(name, lanes, **rule)
            for rule in ({}, {"bidding": None})
        ]
        actions = list(np.random.default_rng(0).random((101, *envs[0].action_space.shape)) < 0.1)
        times = [[microseconds(env, actions) for env in envs] for _ in range(5)]
        reacting, fixed = np.median(times, axis=0)
        yield f"`{name}`", str(lanes), f"{reacting:.1f}", f"{fixed:.1f}", f"{reacting / fixed:.2f}"


def tune(row: Row) -> FarSighted:
    """Nelder and Mead's search from the myopic rule. Only bidders with goals have a lead."""
    size = 4 if row.bidding.startswith("Goals") else 3

    def loss(constants: np.ndarray) -> float:
        return -run(row.keywords, TUNING_SEEDS, FarSighted(*constants)).revenue.mean()

    simplex = np.vstack([np.zeros(size), np.diag([0.5, -0.5, 0.5, -0.5][:size])])
    options = {"initial_simplex": simplex, "maxfev": 10 * size}
    best = minimize(loss, simplex[0], method="Nelder-Mead", options=options).x
    return FarSighted(*best.round(2).tolist())


def main() -> None:
    parts = {part.__name__: part for part in (foresight, replay, speed)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=40)
    parser.add_argument("--dense", action="store_true")
    parser.add_argument("--tune", action="store_true")
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    args = parser.parse_args()
    market = {"market": DenseMarket(n_bidders=24, n_segments=8)} if args.dense else {}
    rows = [row._replace(keywords=row.keywords | market) for row in ROWS]
    for row in [row for row in rows if row.rule] if args.tune else ():
        print(row.bidding, row.limit, tune(row), flush=True)
    for name in () if args.tune else args.only:
        lines = parts[name](rows, range(FIRST_SEED, FIRST_SEED + args.seeds))
        header = next(lines)
        print(f"\n| {' | '.join(header)} |\n" + "| --- " * len(header) + "|")
        for line in lines:
            print(f"| {' | '.join(line)} |", flush=True)


if __name__ == "__main__":
    main()
