"""What a slot's revenue would have lost without each of its bidders."""

import numpy as np

from callout_gym.core.arrays import Bools, Floats, Info, Ints
from callout_gym.core.compiling import hot_kernel, inlined
from callout_gym.core.settings import Settings
from callout_gym.engine.auction import price_of, price_setter, rank_bids, top_two

_PLACES = 3  # the winner, the runner-up, and the one who moves up without either


def marginal_revenues(settings: Settings, info: Info, reserves: Floats) -> Floats:
    """For the slot that `info` tells of, whose reserve was in the `info` before it."""
    shape = (settings.num_envs, settings.n_bidders)
    called = np.array(info["called"], np.bool_).reshape(shape)
    bids = np.where(called, np.reshape(info["bids"], shape), 0.0)
    per_lane = np.array(reserves, np.float64).reshape(shape[0])
    lists, out = np.tile(np.arange(shape[1]), (2, 1)), np.zeros(shape)
    _leave_each_out(bids, called, per_lane, settings.auction == "first_price", lists, out)
    return out.reshape(np.shape(info["bids"]))


@hot_kernel
def _leave_each_out(
    bids: Floats, called: Bools, reserves: Floats, first_price: bool, lists: Ints, out: Floats
) -> None:
    everyone, order = lists[0], lists[1]
    for lane in range(len(bids)):
        lane_bids, taking_part, reserve = bids[lane], called[lane], reserves[lane]
        ranked = order[: rank_bids(lane_bids, everyone, np.uint64(0), _PLACES, order)]
        revenue = _revenue(lane_bids, ranked, taking_part, reserve, first_price)
        for bidder in ranked[:2]:  # no lower bid touches the price
            taking_part[bidder] = False
            out[lane, bidder] = revenue - _revenue(
                lane_bids, ranked, taking_part, reserve, first_price
            )
            taking_part[bidder] = True


@inlined
def _revenue(
    bids: Floats, ranked: Ints, taking_part: Bools, reserve: float, first_price: bool
) -> float:
    winner, runner_up = top_two(bids, ranked, taking_part, reserve)
    return price_of(bids, winner, price_setter(winner, runner_up, first_price), reserve)
