"""Which markets a training run plays: those given, those of the run it resumes, or the default."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from callout_agents.evaluation import LIMITS
from callout_agents.schemas import Run
from callout_gym import CalloutError

_FORESIGHT_MARKETS = ["goals", "shading", "budgets"]


class TrainingTask(NamedTuple):
    """One market with its rules and limits, as `split` takes them."""

    keywords: dict[str, Any]
    shares: Iterable[float] | None
    limit: str | None


def tasks_for(algo: str, last: Run | None, given: TrainingTask) -> list[TrainingTask]:
    """Fill in what was not given. Without a market, a run repeats the last run's."""
    if "market" in given.keywords:
        return [given]
    if last is None:
        return _on_each(_FORESIGHT_MARKETS if algo == "foresight" else ["small"], given)
    earlier = TrainingTask(last["environment"], last.get("shares"), last["limit"])
    if "markets" in last:
        return _on_each(last["markets"], _resumed(_only(last.get("shared", []), earlier), given))

    market = earlier.keywords.get("market")
    lacks_files = isinstance(market, dict) and "log" in market and not market["log"]
    if not isinstance(market, dict) or market.get("kind") == "custom" or lacks_files:
        raise CalloutError(
            "This checkpoint was trained on a market that was made in Python, which it cannot "
            "make again. Give the market or the log."
        )
    return [_resumed(earlier, given)]


def shared_arguments(task: TrainingTask) -> list[str]:
    """Name the arguments that a run on several markets applies to them all."""
    arguments = task.keywords | {"market": None, "shares": task.shares, "limit": task.limit}
    return [name for name, value in arguments.items() if value is not None]


def _only(names: list[str], task: TrainingTask) -> TrainingTask:
    """Keep the named arguments, and leave the others to each market's defaults."""
    keywords = {name: value for name, value in task.keywords.items() if name in names}
    shares = task.shares if "shares" in names else None
    return TrainingTask(keywords, shares, task.limit if "limit" in names else None)


def _resumed(earlier: TrainingTask, given: TrainingTask) -> TrainingTask:
    """Let what is given replace what was. A new quota replaces the shares and the limit too."""
    keywords, shares, limit = given
    if not any(f"{name}_quota" in keywords for name in LIMITS):
        shares = earlier.shares if shares is None else shares
        limit = limit or earlier.limit
    return TrainingTask(earlier.keywords | keywords, shares, limit)


def _on_each(markets: list[str], task: TrainingTask) -> list[TrainingTask]:
    if len(markets) > 1 and "bidding" in task.keywords:
        raise CalloutError(
            "Without a market, foresight trains on goals, shading and budgets, which have "
            "bidding rules of their own. To train under one rule, name the market too."
        )
    if isinstance(task.shares, Iterator):  # the first market would use it up
        task = task._replace(shares=list(task.shares))
    return [task._replace(keywords={"market": name} | task.keywords) for name in markets]
