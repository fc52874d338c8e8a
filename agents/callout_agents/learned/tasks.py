"""Which markets a training run plays: those given, those of the run it resumes, or the default."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from callout_agents.evaluation.shares import LIMITS
from callout_agents.policies.network.checkpoint import Run
from callout_gym import CalloutError

_FORESIGHT_MARKETS = ["goals", "shading", "budgets"]


class Task(NamedTuple):
    """One market with its rules and limits, as `split` takes them."""

    keywords: dict[str, Any]
    shares: Iterable[float] | None
    limit: str | None


def tasks_for(algo: str, last: Run | None, given: Task) -> list[Task]:
    """Fill in what was not given. Without a market, a run repeats the last run's."""
    keywords, shares, limit = given
    if "market" in keywords:
        return [given]
    if last is None:
        if algo == "foresight" and "bidding" in keywords:
            raise CalloutError(
                "Without a market, foresight trains on goals, shading and budgets, which have "
                "bidding rules of their own. To train under one rule, name the market too."
            )
        markets = _FORESIGHT_MARKETS if algo == "foresight" else ["small"]
        return [given._replace(keywords={"market": name} | keywords) for name in markets]
    if "markets" in last:
        return [given._replace(keywords={"market": name} | keywords) for name in last["markets"]]

    market = last["environment"].get("market")
    if not isinstance(market, dict) or market.get("kind") == "custom" or not market.get("log", 1):
        raise CalloutError(
            "This checkpoint was trained on a market that was made in Python, which it cannot "
            "make again. Give the market or the log."
        )
    if not any(f"{name}_quota" in keywords for name in LIMITS):
        shares, limit = last.get("shares") if shares is None else shares, limit or last["limit"]
    return [Task(last["environment"] | keywords, shares, limit)]
