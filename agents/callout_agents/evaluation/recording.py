"""Any simulated run as a bid log."""

from typing import Any

import numpy as np

from callout_agents.evaluation.episodes import play
from callout_agents.evaluation.experiment import plan
from callout_agents.evaluation.presets import environment_keywords
from callout_agents.policies.registry import spec_of
from callout_gym import BidLog
from callout_gym.core.arrays import Info
from callout_gym.toolkit import Exchange, Observer, Status, configure, require_memory, whole_number


def record_log(
    policy: Any = "all",
    *,
    share: float | None = None,
    limit: str | None = None,
    seed: int = 0,
    **keywords: Any,
) -> BidLog:
    """Run one episode and return what the exchange would have logged: its calls and the answers.

    Replay the log with another seed than this: with the same one, `rqt` tosses the same coins
    again, and meets only the answers that were recorded.

    Args:
        policy: A name or factory, as `make_policy` takes it.
        share: The fraction of calling everyone. Without it, the limits are those of the keywords.
        limit: What `share` limits: "slot", "bidder" or "total".
        seed: For the episode and the policy.
        **keywords: Those of the environment, as in `evaluate`.

    Returns:
        A log with an auction for each slot, and an answer for each call.
    """
    seed = whole_number("seed", seed)
    if share is None:
        market, settings = configure(environment_keywords(keywords))
    else:
        experiment = plan(keywords, shares=[share], limit=limit)
        market, settings = experiment.market, experiment.settings_at(share)
    horizon, n = settings.horizon, settings.n_bidders
    require_memory(horizon * (300 + 30 * n * (share or 1)), "This log", "Use a shorter horizon.")

    reserves, segments, bidders, bids = np.zeros(horizon), np.zeros(horizon, np.int32), [], []

    def record(played: int, info: Info) -> None:
        if played:
            bidders.append(info["called"][0].nonzero()[0].astype(np.int32))
            bids.append(info["bids"][0][bidders[-1]])
        if played < horizon:
            reserves[played], segments[played] = info["reserve"][0], info["segment"][0]

    observers = [Observer(range(horizon + 1), record)]
    play(spec_of(policy), Exchange(market, settings), [seed], observers)
    answers, calls = np.concatenate(bids), [len(called) for called in bidders]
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
        timestamps=None if market.timestamps is None else market.timestamps[:horizon],
        says_who_was_called=len(answers) < horizon * n,
    )
