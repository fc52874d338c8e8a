"""The one description of each policy. To add a built-in policy, add a row to `_ROWS`.

This module imports only the standard library, so that `callout --help` can list the policies.
"""

import importlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple


class Style(NamedTuple):
    """How a policy is drawn, in Matplotlib's terms."""

    color: str
    marker: str
    linestyle: str = "-"


@dataclass(frozen=True, eq=False)
class PolicySpec:
    """How to make a policy, and what evaluations and reports need to know about it.

    Attributes:
        factory: `factory(settings, seed, **options)`, or its place as "module:name", which is
            imported on first use. A module with a leading dot lies in this package.
        name: What users call a built-in policy. Files and users' factories have none.
        title: The name in words.
        style: Its look in every plot. Without one, it gets a spare look.
        options: Keywords for the factory.
        cost: Roughly, its time for a slot over a heuristic's. It only balances the workers' loads.
        is_baseline: Whether it is a point of comparison, which gets no verdict.
        is_default: Whether `callout evaluate` runs it when no policy is named.
        in_paper: Whether it is one of the paper's nine, the only defaults on the paper's market.
        reads_history: Whether it reads the observation's metrics. If not, they are not computed.
        seed_sensitive: Whether its early luck lasts, which one run on a log cannot show.
        sees_market: Whether its factory takes the engine's `Lanes`, hidden bids and all.
        ignores_limits: Whether it runs once for each seed, without quotas, instead of by share.
        is_users: Whether a user wrote the factory, so that its errors must not end a sweep.
    """

    factory: Callable[..., Any] | str
    name: str | None = None
    title: str = ""
    style: Style | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    cost: int = 1
    is_baseline: bool = False
    is_default: bool = True
    in_paper: bool = False
    reads_history: bool = True
    seed_sensitive: bool = False
    sees_market: bool = False
    ignores_limits: bool = False
    is_users: bool = False

    @property
    def is_oracle(self) -> bool:
        """Whether it is a yardstick: a bound that sees the market, and is not ranked.

        An oracle's module also has `check(market, settings)`, which refuses what it cannot solve.
        """
        return self.sees_market and not self.is_baseline

    def load(self, name: str | None = None) -> Callable[..., Any]:
        """Return the factory, or the function called `name` in the factory's module."""
        if callable(self.factory):
            return self.factory
        module, factory = self.factory.split(":")
        found: Callable[..., Any] = getattr(
            importlib.import_module(module, __package__), name or factory
        )
        return found


def _heuristic(metric: str, title: str, color: str, marker: str) -> PolicySpec:
    style = Style(color, marker)
    factory = f".scripted.heuristics:{metric}"
    return PolicySpec(factory, metric, title, style, in_paper=True, seed_sensitive=True)


# Colours are from the palettes of Okabe and Ito, and of Paul Tol, both made for colour blindness.
# fmt: off
_ROWS = (
    PolicySpec("callout_gym.engine.calibration:LoggedCalls", "logged", "the logged calls",
               Style("#000000", "*", ":"),
               is_baseline=True, reads_history=False, sees_market=True, ignores_limits=True),
    PolicySpec(".scripted.baselines:Everyone", "all", "calling everyone",
               Style("#AAAAAA", "x", ":"), is_baseline=True, is_default=False, reads_history=False),
    PolicySpec(".scripted.baselines:RandomThrottle", "rqt", "random throttling",
               Style("#000000", "o", "--"), is_baseline=True, in_paper=True, reads_history=False),
    PolicySpec(".scripted.greedy:Greedy", "gra", "greedy",
               Style("#777777", "s", "--"), cost=7, is_baseline=True, in_paper=True),
    _heuristic("sha", "Shapley value", "#0072B2", "o"),
    _heuristic("bar", "bids above the reserve", "#E69F00", "v"),
    _heuristic("win", "wins", "#56B4E9", "^"),
    _heuristic("spd", "spend", "#009E73", "<"),
    _heuristic("rnk", "rank", "#CC79A7", "D"),
    _heuristic("bid", "mean bid", "#882255", "s"),
    _heuristic("rvc", "credit for the price", "#999933", ">"),
    PolicySpec(".scripted.top_bidders:TopBidders", "top_bidders", "highest mean bids overall",
               Style("#332288", "p", "-."), seed_sensitive=True),
    PolicySpec(".scripted.bid_rate:BidRate", "bid_rate", "likeliest to bid",
               Style("#44AA99", "h", "-."), seed_sensitive=True),
    PolicySpec(".scripted.blend:blend", "blend", "weighted metrics",
               is_default=False, seed_sensitive=True),
    PolicySpec(".planner.policy:Planner", "planner", "marginal revenue against shadow prices",
               Style("#D55E00", "P"), cost=5, seed_sensitive=True),
    PolicySpec(".trained:learned", "learned", "a trained network",
               Style("#AA4499", "X"), cost=3, is_default=False, seed_sensitive=True),
    PolicySpec(".trained:foresight", "foresight", "the planner, steered by a network",
               Style("#661100", "8"), cost=5, is_default=False, seed_sensitive=True),
    PolicySpec(".oracles.informed_plan:build", "informed_plan", "informed plan",
               cost=5, is_default=False, sees_market=True),
    PolicySpec(".oracles.informed_myopic:InformedMyopic", "informed_myopic", "informed myopic",
               cost=8, is_default=False, reads_history=False, sees_market=True),
    PolicySpec(".oracles.exact_optimum:build", "exact_optimum", "exact optimum",
               cost=5, is_default=False, sees_market=True),
)
# fmt: on
BUILT_IN = {spec.name: spec for spec in _ROWS if spec.name}
ORACLES = tuple(name for name, spec in BUILT_IN.items() if spec.is_oracle)
PAPER_POLICIES = tuple(name for name, spec in BUILT_IN.items() if spec.in_paper)

# Policies that are named by a path, which becomes their option `path`.
CHECKPOINT = PolicySpec(".trained:checkpoint_policy", cost=3, seed_sensitive=True)
SB3_MODEL = PolicySpec(
    "callout_agents.learned.saved_model:zip_policy", cost=20, seed_sensitive=True
)
SHAPER = PolicySpec(".shaper.policy:ShaperPolicy", cost=20, reads_history=False)
CALL_TABLE = PolicySpec(".table:TablePolicy", reads_history=False)
