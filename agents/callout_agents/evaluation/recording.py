"""Any simulated run as a bid log."""

from dataclasses import replace
from typing import Any

import numpy as np

from callout_agents.evaluation.episodes import play
from callout_agents.evaluation.experiment import plan
from callout_agents.evaluation.presets import environment_keywords
from callout_agents.evaluation.throttling import (
    Throttle,
    draw_calls,
    draw_holdout,
    paced_probabilities,
    throttle_probabilities,
)
from callout_agents.policies import Policy, PolicySpec, build_policy, spec_of
from callout_gym import BidLog, CalloutError, ContextualMarket, Market, Settings
from callout_gym.core import (
    Array,
    Bools,
    Floats,
    Floats32,
    Info,
    Ints,
    layout,
    real_number,
    require_memory,
    whole_number,
)
from callout_gym.engine import Exchange, Observer
from callout_gym.engine.configure import configure
from callout_gym.logs import Status
from callout_gym.markets import Episode

_FIRST_DAY = 1_767_225_600_000  # 2026-01-01, in Unix milliseconds
_DAY = 86_400_000


def record_log(
    policy: Any = "all",
    *,
    share: float | None = None,
    limit: str | None = None,
    seed: int = 0,
    throttle: Throttle | None = None,
    holdout: float = 0.0,
    **keywords: Any,
) -> BidLog:
    """Run one episode and return what the exchange would have logged: its calls and the answers.

    With a throttle, a holdout or a market that has features, the log also has a `not_called` row
    for each bidder that was skipped, and the features. It then has call probabilities too,
    if they are known and each bidder has a coin of its own. That is so for a
    throttle, a shaper, and `rqt` with a rate or under one limit by bidder or in total.

    Replay the log with another seed than this: with the same one, `rqt` tosses the same coins
    again, and meets only the answers that were recorded.

    Args:
        policy: A name or factory, as `make_policy` takes it.
        share: The fraction of calling everyone. Without it, the limits are those of the keywords.
        limit: What `share` limits: "slot", "bidder" or "total".
        seed: For the episode and the policy.
        throttle: In place of a policy, a function that gives the chance of each call. Like
            `Shaper.call_probabilities`, it takes a DataFrame with a row for each auction and
            bidder, in the log's columns and without the answers.
        holdout: The chance that an auction calls everyone.
        **keywords: Those of the environment, as in `evaluate`.

    Returns:
        A log with an auction for each slot, and an answer for each call.
    """
    seed = whole_number("seed", seed)
    holdout = real_number("holdout", holdout, 0, 1)
    if share is None:
        market, settings = configure(environment_keywords(keywords))
    else:
        experiment = plan(keywords, shares=[share], limit=limit)
        market = experiment.market
        settings = experiment.settings_at(share)
    spec = spec_of(policy)
    horizon = settings.horizon
    n = settings.n_bidders
    _check_throttle(spec, settings, throttle, holdout)
    has_features = settings.feature_names or settings.bidder_feature_names
    is_detailed = bool(has_features or holdout or throttle is not None)
    row_bytes = 60 + 16 * len(settings.bidder_feature_names) if is_detailed else 30 * (share or 1)
    require_memory(horizon * (300 + n * row_bytes), "This log", "Use a shorter horizon.")
    if is_detailed:
        return _detailed_log(spec, market, settings, seed, throttle, holdout)
    return _log_of_calls(spec, market, settings, seed)


def _check_throttle(
    spec: PolicySpec, settings: Settings, throttle: Throttle | None, holdout: float
) -> None:
    if throttle is not None and spec.name != "all":
        raise CalloutError("A throttle stands in place of a policy. Give one of the two.")
    is_limited = any((quotas != layout.UNLIMITED).any() for quotas in settings.limits())
    if is_limited and (holdout or throttle is not None):
        raise CalloutError(
            "A limit would deny some calls of a holdout or a throttle, and the log would misstate "
            "their chances. Give no share, and set each quota to None. For random throttling "
            "without a limit, use a policy such as 'rqt,rate=0.5'."
        )


def _log_of_calls(spec: PolicySpec, market: Market, settings: Settings, seed: int) -> BidLog:
    """Play the episode, and keep a row for each call."""
    horizon = settings.horizon
    reserves = np.zeros(horizon)
    segments = np.zeros(horizon, np.int32)
    bidders = []
    bids = []

    def record(played: int, info: Info) -> None:
        if played:
            bidders.append(info["called"][0].nonzero()[0].astype(np.int32))
            bids.append(info["bids"][0][bidders[-1]])
        if played < horizon:
            reserves[played] = info["reserve"][0]
            segments[played] = info["segment"][0]

    exchange = Exchange(market, settings, keep_history=spec.reads_history)
    play(spec, exchange, [seed], [Observer(range(horizon + 1), record)])
    answers = np.concatenate(bids)
    calls = [len(called) for called in bidders]
    below_floor = answers < np.repeat(reserves, calls)
    statuses = np.select(
        [answers == 0, below_floor], [Status.NO_BID, Status.BELOW_FLOOR], Status.BID
    )
    return BidLog(
        offsets=np.cumsum([0, *calls]),
        bidders=np.concatenate(bidders),
        bids=answers,
        statuses=statuses.astype(np.uint8),
        reserves=reserves,
        segments=segments,
        bidder_names=settings.bidder_names,
        segment_names=settings.segment_names,
        timestamps=_timestamps(market, horizon),
        says_who_was_called=len(answers) < horizon * settings.n_bidders,
        auction=settings.auction,
    )


def _detailed_log(
    spec: PolicySpec,
    market: Market,
    settings: Settings,
    seed: int,
    throttle: Throttle | None,
    holdout: float,
) -> BidLog:
    """Play the episode, and keep a row for every bidder in every auction."""
    log = _candidates(market, settings, seed)
    shape = (settings.horizon, settings.n_bidders)
    decisions = _Decisions(spec, seed, draw_holdout(log, holdout, seed), np.full(shape, np.nan))
    if throttle is not None:
        decisions.probabilities[:] = throttle_probabilities(log, throttle).reshape(shape)
        decisions.drawn = draw_calls(decisions.probabilities.ravel(), seed).reshape(shape)
    recorded = PolicySpec(decisions.start, sees_market=True, reads_history=spec.reads_history)
    calls = _log_of_calls(recorded, market, settings, seed)
    rows = calls.row_slots().astype(np.int64) * settings.n_bidders + calls.bidders
    log.bids[rows] = calls.bids
    log.statuses[rows] = calls.statuses

    probabilities: Floats | None = decisions.probabilities
    if decisions.n_denied or np.isnan(decisions.probabilities).any():
        is_paced = spec.name == "rqt" and spec.options.get("rate") is None
        probabilities = paced_probabilities(log, settings) if is_paced else None
    if probabilities is not None:
        probabilities[:, settings.always_call] = 1.0
    return replace(
        log,
        says_who_was_called=calls.says_who_was_called,
        call_probabilities=None if probabilities is None else probabilities.ravel(),
        holdout=decisions.holdout if decisions.holdout.any() else None,
    )


class _Decisions:
    """Stands between a policy and the exchange, to add the holdout and to note the chances.

    A policy states those of its last decision in `last_probabilities`, [lanes, bidders], and a
    holdout of its own in `last_holdout`, [lanes].
    """

    def __init__(self, spec: PolicySpec, seed: int, holdout: Bools, probabilities: Floats) -> None:
        self._spec = spec
        self._seed = seed
        self.holdout = holdout
        self.probabilities = probabilities
        self.drawn: Bools | None = None  # a throttle's calls, [slots, bidders]

    def start(self, exchange: Exchange) -> Policy:
        self._exchange = exchange
        self._policy = build_policy(self._spec, exchange, self._seed)
        self._everyone = np.ones((1, exchange.settings.n_bidders), np.int8)
        return self._decide

    @property
    def n_denied(self) -> int:
        return int(self._exchange.state.lanes["denied"][0])

    def _decide(self, obs: Floats32, info: Info) -> Array:
        slot = info["slot"][0]
        action = self._policy(obs, info) if self.drawn is None else self.drawn[slot : slot + 1]
        if (probabilities := getattr(self._policy, "last_probabilities", None)) is not None:
            self.probabilities[slot] = probabilities[0]
            self.holdout[slot] |= getattr(self._policy, "last_holdout", [False])[0]
        return self._everyone if self.holdout[slot] else action


def _candidates(market: Market, settings: Settings, seed: int) -> BidLog:
    """All that is known before the calls, which no policy can change, as rows of `not_called`."""
    horizon = settings.horizon
    n = settings.n_bidders
    reserves = np.empty(horizon)
    segments = np.empty(horizon, np.int32)
    features = {name: np.empty(horizon) for name in settings.feature_names}
    of_bidders = {name: np.empty((horizon, n)) for name in settings.bidder_feature_names}
    for block in Episode(market, seed).blocks(horizon):
        slots = slice(block.start, block.start + len(block.reserves))
        reserves[slots] = block.reserves
        segments[slots] = block.segments
        for tables, drawn in ((features, block.features), (of_bidders, block.bidder_features)):
            for name, table in tables.items():
                table[slots] = drawn.get(name, np.nan)  # the engine refuses one that is absent
    return BidLog(
        offsets=np.arange(horizon + 1) * n,
        bidders=np.tile(np.arange(n, dtype=np.int32), horizon),
        bids=np.zeros(horizon * n),
        statuses=np.full(horizon * n, Status.NOT_CALLED, np.uint8),
        reserves=reserves,
        segments=segments,
        bidder_names=settings.bidder_names,
        segment_names=settings.segment_names,
        timestamps=_timestamps(market, horizon),
        auction_ids=np.arange(horizon).astype(str).astype(object),
        features=features,
        bidder_features={name: table.ravel() for name, table in of_bidders.items()},
        feature_levels=dict(settings.feature_levels),
        auction=settings.auction,
    )


def _timestamps(market: Market, horizon: int) -> Ints | None:
    if isinstance(market, ContextualMarket):  # its slots have hours and days, but no date
        return (_FIRST_DAY + np.arange(horizon) * _DAY // market.slots_per_day) * 10**6
    return None if market.timestamps is None else market.timestamps[:horizon]
