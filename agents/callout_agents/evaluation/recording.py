"""Any simulated run as a bid log."""

from typing import Any

import numpy as np

from callout_agents.evaluation.experiment import Lane, plan
from callout_agents.evaluation.presets import environment_keywords
from callout_agents.policies.registry import make_policy
from callout_gym import BidLog
from callout_gym.toolkit import Exchange, Status, configure, require_memory, whole_number


def record_log(
    policy: Any = "all",
    *,
    share: float | None = None,
    limit: str | None = None,
    seed: int = 0,
    **keywords: Any,
) -> BidLog:
    """Run one episode and return what the exchange would have logged: its calls and the answers.

    The arguments are those of `evaluate`, for one policy, share and seed. Without a share, the
    limits are those of the keywords. Replay the log with another seed than this: with the same
    one, `rqt` tosses the same coins again, and meets only the answers that were recorded.
    """
    seed = whole_number("seed", seed)
    if share is None:
        market, settings = configure(environment_keywords(keywords))
    else:
        experiment = plan(keywords, shares=[share], limit=limit)
        market, settings = experiment.market, experiment.settings_for([Lane(share, seed)])
    horizon, n = settings.horizon, settings.n_bidders
    require_memory(horizon * (300 + 30 * n * (share or 1)), "This log", "Use a shorter horizon.")

    exchange, act = Exchange(market, settings), make_policy(policy, settings, seed)
    frame = exchange.blank_frame()
    exchange.reset({0: seed}, frame)
    reserves, segments, bidders, bids = np.zeros(horizon), np.zeros(horizon, np.int32), [], []
    for slot in range(horizon):
        obs, info = exchange.batch(frame)
        reserves[slot], segments[slot] = info["reserve"][0], info["segment"][0]
        frame, _ = exchange.step(act(obs, info), (1, n))
        bidders.append(np.flatnonzero(frame[1]).astype(np.int32))
        bids.append(frame[2][bidders[-1]])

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
