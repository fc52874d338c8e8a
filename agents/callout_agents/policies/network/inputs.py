"""What the network knows of each bidder. Changing it changes the checkpoint format."""

import numpy as np

from callout_gym.core.arrays import Floats32
from callout_gym.toolkit import N_BLOCKS, PACE, RATE, hot_kernel, inlined, layout

N_INPUTS = 24
# The prior of a bidder who cannot be called, or whose calls cost nothing, is beyond any argument.
CERTAIN = np.float32(1000)
_ONE, _HALF = np.float32(1), np.float32(0.5)


def network_inputs(obs: Floats32, n_bidders: int) -> tuple[Floats32, Floats32]:
    """The inputs, rows × inputs × bidders, and the prior logits of unit-free observations."""
    inputs = np.empty((len(obs), N_INPUTS, n_bidders), np.float32)
    priors = np.empty((len(obs), n_bidders), np.float32)
    _write_rows(np.require(obs, np.float32, ["C", "W"]), inputs, priors)
    return inputs, priors


@hot_kernel
def _write_rows(obs: Floats32, inputs: Floats32, priors: Floats32) -> None:
    for row in range(len(obs)):
        write_inputs(obs[row], inputs[row], priors[row])


@inlined
def write_inputs(obs: Floats32, inputs: Floats32, priors: Floats32) -> None:
    """Inputs lie around 0 with a spread near 1. The priors alone would throttle at random."""
    n = len(priors)
    sha, uncertainty = obs[layout.SHA * n :], obs[layout.UNCERTAINTY * n :]
    overall, bar, bid = obs[layout.SHA_OVERALL * n :], obs[layout.BAR * n :], obs[layout.BID * n :]
    per_slot = obs[N_BLOCKS * n :]
    window_left, episode_left = per_slot[layout.WINDOW_LEFT], per_slot[layout.EPISODE_LEFT]
    level, doubt, usual_bid = _mean(sha, n), _mean(uncertainty, n), _mean(bid, n)
    traffic = np.sqrt(per_slot[layout.SEGMENT_SHARE])

    _rescale(sha, 0.5, 2.0, inputs[0])
    _rescale(overall, 1.0, 2.0, inputs[1])
    _rescale(bar, 0.2, 3.0, inputs[2])
    _rescale(obs[layout.WIN * n :], 0.05, 4.0, inputs[3])
    _rescale(obs[layout.RNK * n :], 0.2, 3.0, inputs[4])
    _rescale(obs[layout.RVC * n :], 0.5, 2.0, inputs[5])
    _rescale(uncertainty, 0.3, 4.0, inputs[6])
    _rescale(obs[PACE * n :], 0.5, 8.0, inputs[7])
    _ratio(sha, overall, inputs[8])
    for bidder in range(n):
        inputs[9, bidder] = _contrast(bid[bidder], usual_bid)
    for bidder in range(n):
        inputs[10, bidder] = inputs[6, bidder] * uncertainty[bidder]
    for bidder in range(n):
        inputs[11, bidder] = inputs[6, bidder] * (overall[bidder] - _ONE)
    for bidder in range(n):
        inputs[12, bidder] = inputs[0, bidder] * uncertainty[bidder]
    for bidder in range(n):
        inputs[13, bidder] = inputs[2, bidder] * uncertainty[bidder]
    _rescale(inputs[6], 0.0, 2.0 * (level - 0.5), inputs[14])
    _rescale(inputs[6], 0.0, 2.0 * (episode_left - 0.5), inputs[15])
    _rescale(inputs[7], 0.0, 2.0 * (window_left - 0.5), inputs[16])

    rate = obs[RATE * n :]
    for bidder in range(n):
        chance = rate[bidder]
        inputs[17, bidder] = np.float32(4) * (np.sqrt(chance) - np.float32(0.4))
    for bidder in range(n):
        odds = np.log(rate[bidder] / (_ONE - rate[bidder]))
        priors[bidder] = min(max(odds, -CERTAIN), CERTAIN)

    # The slot's context, which is the same for every bidder.
    _fill(4.0 * (level - 0.5), inputs[18])
    _fill(4.0 * (doubt - 0.3), inputs[19])
    _fill(4.0 * (traffic - 0.4), inputs[20])
    _fill(2.0 * (window_left - 0.5), inputs[21])
    _fill(2.0 * (episode_left - 0.5), inputs[22])
    _fill(_contrast(per_slot[layout.RESERVE], usual_bid), inputs[23])


@inlined
def _mean(values: Floats32, n: int) -> np.float32:
    total = 0.0  # in float64, so that the order of the bidders leaves no trace
    for value in values[:n]:
        total += value
    return np.float32(total / n)


@inlined
def _rescale(values: Floats32, centre: float, gain: float | np.float32, out: Floats32) -> None:
    for bidder in range(len(out)):
        out[bidder] = (values[bidder] - np.float32(centre)) * np.float32(gain)


@inlined
def _ratio(values: Floats32, bases: Floats32, out: Floats32) -> None:
    for bidder in range(len(out)):
        out[bidder] = _contrast(values[bidder], bases[bidder])


@inlined
def _contrast(value: np.float32, base: np.float32) -> np.float32:
    """From −2 to 2, and 0 where the two are equal."""
    return (value - base) / (_HALF * (value + base) + np.float32(1e-6))


@inlined
def _fill(value: float | np.float32, out: Floats32) -> None:
    for bidder in range(len(out)):
        out[bidder] = value
