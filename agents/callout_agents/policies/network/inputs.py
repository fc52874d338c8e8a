"""What the network knows of each bidder. Changing it changes the checkpoint format.

An input is known only by its row, as a checkpoint's weights are:

    0 to 7    the bidder's metrics, uncertainty and pace, centred and scaled
    8, 9      its `sha` against its `sha` in all segments, and its bid against the usual bid
    10 to 16  products of two inputs, which so small a network could not form itself
    17        its chance of a call under random throttling
    18 to 23  the slot's context, which is the same for every bidder

Any further rows are those of `extra_inputs`.
"""

import numpy as np

from callout_gym.core import Floats32, fill, hot_kernel, inlined, layout
from callout_gym.engine import N_BLOCKS, PACE, RATE

N_INPUTS = 24
# The prior of a bidder who cannot be called, or whose calls cost nothing, is beyond any argument.
CERTAIN = np.float32(1000)
# Where calls cost money, no call is certain to be worth making, so `rate` is held to this.
MAX_RATE_AT_A_COST = 0.5
_ONE = np.float32(1)
_HALF = np.float32(0.5)


def network_inputs(obs: Floats32, extras: Floats32) -> tuple[Floats32, Floats32]:
    """The inputs, rows × inputs × bidders, and the prior logits of unit-free observations.

    `extras`, rows × any number × bidders, become the last inputs.
    """
    rows, more, n = extras.shape
    inputs = np.empty((rows, N_INPUTS + more, n), np.float32)
    priors = np.empty((rows, n), "f4")
    inputs[:, N_INPUTS:] = extras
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
    sha = obs[layout.SHA * n :]
    uncertainty = obs[layout.UNCERTAINTY * n :]
    overall = obs[layout.SHA_OVERALL * n :]
    bar = obs[layout.BAR * n :]
    bid = obs[layout.BID * n :]
    per_slot = obs[N_BLOCKS * n :]
    window_left = per_slot[layout.WINDOW_LEFT]
    episode_left = per_slot[layout.EPISODE_LEFT]
    mean_sha = mean_of(sha[:n])
    mean_uncertainty = mean_of(uncertainty[:n])
    usual_bid = mean_of(bid[:n])
    traffic = np.sqrt(per_slot[layout.SEGMENT_SHARE])

    _rescale(sha, 0.5, 2.0, inputs[0])
    _rescale(overall, 1.0, 2.0, inputs[1])
    _rescale(bar, 0.2, 3.0, inputs[2])
    _rescale(obs[layout.WIN * n :], 0.05, 4.0, inputs[3])
    _rescale(obs[layout.RNK * n :], 0.2, 3.0, inputs[4])
    _rescale(obs[layout.RVC * n :], 0.5, 2.0, inputs[5])
    _rescale(uncertainty, 0.3, 4.0, inputs[6])
    _rescale(obs[PACE * n :], 0.5, 8.0, inputs[7])
    scaled_sha = inputs[0]
    scaled_bar = inputs[2]
    scaled_uncertainty = inputs[6]
    scaled_pace = inputs[7]
    for bidder in range(n):
        inputs[8, bidder] = _contrast(sha[bidder], overall[bidder])
        inputs[9, bidder] = _contrast(bid[bidder], usual_bid)
    _multiply(scaled_uncertainty, uncertainty, 0.0, inputs[10])
    _multiply(scaled_uncertainty, overall, 1.0, inputs[11])
    _multiply(scaled_sha, uncertainty, 0.0, inputs[12])
    _multiply(scaled_bar, uncertainty, 0.0, inputs[13])
    _rescale(scaled_uncertainty, 0.0, 2.0 * (mean_sha - 0.5), inputs[14])
    _rescale(scaled_uncertainty, 0.0, 2.0 * (episode_left - 0.5), inputs[15])
    _rescale(scaled_pace, 0.0, 2.0 * (window_left - 0.5), inputs[16])

    rate = obs[RATE * n :]
    for bidder in range(n):
        inputs[17, bidder] = np.float32(4) * (np.sqrt(rate[bidder]) - np.float32(0.4))
    for bidder in range(n):
        odds = np.log(rate[bidder] / (_ONE - rate[bidder]))
        priors[bidder] = min(max(odds, -CERTAIN), CERTAIN)

    fill(inputs[18], 4.0 * (mean_sha - 0.5))
    fill(inputs[19], 4.0 * (mean_uncertainty - 0.3))
    fill(inputs[20], 4.0 * (traffic - 0.4))
    fill(inputs[21], 2.0 * (window_left - 0.5))
    fill(inputs[22], 2.0 * (episode_left - 0.5))
    fill(inputs[23], _contrast(per_slot[layout.RESERVE], usual_bid))


@inlined
def mean_of(values: Floats32) -> np.float32:
    """The mean over the bidders."""
    total = 0.0  # in float64, so that the order of the bidders leaves no trace
    for value in values:
        total += value
    return np.float32(total / len(values))


@inlined
def _rescale(values: Floats32, centre: float, gain: float | np.float32, out: Floats32) -> None:
    for bidder in range(len(out)):
        out[bidder] = (values[bidder] - np.float32(centre)) * np.float32(gain)


@inlined
def _multiply(values: Floats32, factors: Floats32, centre: float, out: Floats32) -> None:
    for bidder in range(len(out)):
        out[bidder] = values[bidder] * (factors[bidder] - np.float32(centre))


@inlined
def _contrast(value: np.float32, base: np.float32) -> np.float32:
    """From −2 to 2, and 0 where the two are equal."""
    return (value - base) / (_HALF * (value + base) + np.float32(1e-6))
