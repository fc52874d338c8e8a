"""What a slot's revenue would have lost without each of its bidders."""

import numpy as np

from callout_gym.core import Bools, Floats, Info, Ints, Settings, hot_kernel
from callout_gym.engine.auction import rank_bids, revenue_of

_PLACES = 3  # the winner, the runner-up, and the one who moves up without either


def marginal_revenues(settings: Settings, info: Info, reserves: Floats) -> Floats:
    """Work out what the slot just run would have lost without each bidder.

    Args:
        settings: The environment's settings.
        info: The `info` of that step, for one lane or for all.
        reserves: The reserve of that slot, which was in the `info` before it, [lanes].

    Returns:
        The losses, in the shape of `info["bids"]`.
    """
    shape = (settings.num_envs, settings.n_bidders)
    called = np.array(info["called"], np.bool_).reshape(shape)
    bids = np.where(called, np.reshape(info["bids"], shape), 0.0)
    per_lane = np.array(reserves, np.float64).reshape(shape[0])
    lists = np.tile(np.arange(shape[1]), (2, 1))
    out = np.zeros(shape)
    _leave_each_out(bids, called, per_lane, settings.auction == "first_price", lists, out)
    return out.reshape(np.shape(info["bids"]))


@hot_kernel
def _leave_each_out(
    bids: Floats, called: Bools, reserves: Floats, first_price: bool, lists: Ints, out: Floats
) -> None:
    everyone = lists[0]
    order = lists[1]
    for lane in range(len(bids)):
        answers = bids[lane]
        kept = called[lane]
        reserve = reserves[lane]
        ranked = order[: rank_bids(answers, everyone, np.uint64(0), _PLACES, order)]
        revenue = revenue_of(answers, ranked, kept, reserve, first_price)
        for bidder in ranked[:2]:  # no lower bid touches the price
            kept[bidder] = False
            out[lane, bidder] = revenue - revenue_of(answers, ranked, kept, reserve, first_price)
            kept[bidder] = True
