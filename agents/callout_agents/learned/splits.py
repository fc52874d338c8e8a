"""What a training run learns from, chooses by, and reports on. The three never overlap."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from callout_agents.evaluation import (
    NAMED_MARKETS,
    Experiment,
    environment_keywords,
    given_limits,
    no_quotas,
    plan,
)
from callout_gym import CalloutError, ReplayMarket
from callout_gym.core import derive_key, keyword

# Reports use seeds from 0 on, as `evaluate` does, so any ordinary seed is one that was never seen.
FIRST_VALIDATION_SEED = 10**9
_FIRST_TRAINING_SEED = 2**40
_VALIDATION_DECISIONS = 16_000_000  # slots × bidders
_TRAIN_UNTIL = 0.55
_VALIDATE_UNTIL = 0.7  # of a log
_MIN_LOG_SLOTS = 100
_FEW_BIDDERS = 20


class Splits(NamedTuple):
    """The three experiments of a training run."""

    training: Experiment
    validation: Experiment
    test: Experiment
    test_arguments: dict[str, Any]  # for `evaluate`
    environment: dict[str, Any]  # the keywords as JSON, for the checkpoint
    warnings: list[str]  # about the whole log, which its parts do not carry


def training_seed(*parts: int | str) -> int:
    """Derive a seed from `parts`, far above those of validation and reports."""
    return _FIRST_TRAINING_SEED + derive_key("training", *parts) // 4


def split(
    keywords: Mapping[str, Any],
    shares: Iterable[float] | None,
    limit: str | None,
    seeds: int | None,
    max_validation_seeds: int = 100,
) -> Splits:
    """Make the three experiments. A simulated market is split by seed, and a log by time.

    Args:
        keywords: The environment's keywords, as `train` got them.
        shares: As in `train`.
        limit: As in `train`.
        seeds: How many seeds the report uses. None chooses by the size of the market.
        max_validation_seeds: A cap on the seeds of validation.

    Returns:
        The experiments, and what the checkpoint and the report need to know of them.
    """
    given = given_limits(keywords)
    # As in `evaluate`, a share replaces the limit that a named market brings.
    whole = environment_keywords(keywords) | no_quotas(but=given)
    if isinstance(whole["market"], ReplayMarket) and whole.get("bidding") is not None:
        raise CalloutError(
            f"On a log, {keyword('bidding')} asks for scenarios of a policy that exists. Train "
            "without it, and then evaluate the checkpoint with it."
        )
    if shares is None and limit is None and given:
        limit = given[0]
    if shares is None and limit not in given:
        shares = [0.3 if whole["market"].n_bidders <= _FEW_BIDDERS else 0.1]
        if isinstance(name := keywords.get("market"), str):
            shares = plan({}, env=NAMED_MARKETS[name]).shares
    checked = plan(whole, shares=shares, limit=limit, seeds=1)
    if checked.settings.welfare_weight:
        raise CalloutError("Training maximises revenue. Leave out welfare_weight.")
    has_choice = checked.settings.call_cost or checked.settings.bidding is not None
    if not (has_choice or any(map(checked.binds, checked.shares))):
        raise CalloutError(
            "These limits allow every call, so there is nothing to learn. Give a share below 1."
        )
    limits = {"limit": checked.limit, "shares": None if shares is None else list(checked.shares)}

    parts = [whole] * 3
    warnings = []
    if isinstance(checked.market, ReplayMarket):
        parts = _by_time(whole, checked.market, checked.settings.horizon, "window" in keywords)
        warnings = list(checked.market.log.warnings)
    elif checked.is_log:
        raise CalloutError(
            "A market with a fixed number of slots must be a ReplayMarket, so that training can "
            "hold some of them back. Make one from BidLog.from_arrays."
        )
    decisions = checked.settings.horizon * checked.settings.n_bidders * len(checked.shares)
    count = int(np.clip(_VALIDATION_DECISIONS // decisions, 4, 10 if checked.is_log else 100))
    if seeds is None:
        seeds = 10 if checked.is_log else 100 if count == 100 else 20
    count = min(count, max_validation_seeds)
    validation_seeds = range(FIRST_VALIDATION_SEED, FIRST_VALIDATION_SEED + count)
    training, validation, test = (
        plan(part, seeds=each, **limits)  # type: ignore[arg-type]
        for part, each in zip(parts, (1, validation_seeds, seeds), strict=True)
    )
    environment = _as_json(whole, checked, "window" in keywords)
    test_arguments = parts[2] | limits | {"seeds": test.seeds}
    return Splits(training, validation, test, test_arguments, environment, warnings)


def _by_time(
    keywords: dict[str, Any], market: ReplayMarket, slots: int, window_is_given: bool
) -> list[dict[str, Any]]:
    if slots < _MIN_LOG_SLOTS:
        raise CalloutError(
            f"A log of {slots} slots is too short to split for training, validation and a report. "
            f"Give at least {_MIN_LOG_SLOTS}."
        )
    ends = [0, round(slots * _TRAIN_UNTIL), round(slots * _VALIDATE_UNTIL), slots]
    markets = [market.between(*ends[part : part + 2]) for part in range(3)]
    window = keywords["window"]
    if not window_is_given:  # the default of the last part, which gives its intervals their blocks
        window = environment_keywords({"market": markets[2]})["window"]
    return [keywords | {"market": part, "horizon": None, "window": window} for part in markets]


def _as_json(keywords: dict[str, Any], checked: Experiment, has_window: bool) -> dict[str, Any]:
    """The keywords that are set, in their checked forms."""
    bidding = checked.settings.bidding
    known = dataclasses.asdict(dataclasses.replace(checked.settings, bidding=None))
    known |= {"market": checked.market.to_json(), "bidding": bidding and bidding.to_json()}
    if checked.is_log and not has_window:
        known["window"] = None
    return {
        name: known[name]
        for name, value in keywords.items()
        if value is not None and known[name] is not None
    }
