"""The network: two layers that every bidder shares, with their mean over bidders as context.

    first  = relu(A · inputs)
    second = relu(B · first + C · mean of first over the bidders)
    logit  = prior + D · inputs + E · second

It is compiled, and gives a lane the same answer in any batch. `es` trains it.
"""

from typing import NamedTuple

import numpy as np

from callout_agents.policies.network.inputs import N_INPUTS, mean_of
from callout_gym.core import Floats32, fill, inlined

HIDDEN = 8
_AT_ONCE = 4


class Weights(NamedTuple):
    """Each is outputs × inputs, with the bias last, and may have a leading lane axis."""

    first: Floats32  # A
    second: Floats32  # B, then C
    output: Floats32  # D, then E

    @classmethod
    def untrained(cls, generator: np.random.Generator) -> "Weights":
        """The output is 0, so the network starts as random throttling."""
        first, second = (
            generator.normal(0, (2 / shape[1]) ** 0.5, shape).astype(np.float32)
            for shape in SHAPES[:2]
        )
        return cls(first, second, np.zeros(SHAPES[2], np.float32))

    def widened(self, more: int) -> "Weights":
        """Take `more` further inputs, with weights of 0, so that the output stays as it is."""
        places = [self.first.shape[1] - 1] * more
        first, output = (np.insert(layer, places, 0, 1) for layer in (self.first, self.output))
        return Weights(first, self.second, output)


def shapes_for(inputs: int) -> tuple[tuple[int, int], ...]:
    """The shapes of `Weights` for so many inputs."""
    return (HIDDEN, inputs + 1), (HIDDEN, 2 * HIDDEN + 1), (1, inputs + HIDDEN + 1)


SHAPES = shapes_for(N_INPUTS)


class Activations(NamedTuple):
    """Working space. A column belongs to a bidder, so that loops over bidders use SIMD."""

    inputs: Floats32
    first: Floats32
    second: Floats32
    context: Floats32

    @classmethod
    def allocate(cls, inputs: int, n: int) -> "Activations":
        shapes = ((inputs, n), (HIDDEN, n), (HIDDEN, n), (HIDDEN,))
        return cls(*(np.zeros(shape, np.float32) for shape in shapes))


@inlined
def add_logits(weights: Weights, lane: int, layers: Activations, logits: Floats32) -> None:
    """Add the network's output for `layers.inputs` to the priors in `logits`."""
    inputs = len(layers.inputs)
    for unit in range(HIDDEN):
        row = weights.first[lane, unit]
        out = layers.first[unit]
        _neuron(row, row[inputs], layers.inputs, out)
        layers.context[unit] = mean_of(out)
    for unit in range(HIDDEN):
        row = weights.second[lane, unit]
        bias = row[2 * HIDDEN]
        for source in range(HIDDEN):
            bias += row[HIDDEN + source] * layers.context[source]
        _neuron(row, bias, layers.first, layers.second[unit])
    row = weights.output[lane, 0]
    for bidder in range(len(logits)):
        logits[bidder] += row[inputs + HIDDEN]
    _add_products(row, layers.inputs, logits)
    _add_products(row[inputs:], layers.second, logits)


@inlined
def _neuron(weights: Floats32, bias: np.float32, sources: Floats32, out: Floats32) -> None:
    fill(out, bias)
    _add_products(weights, sources, out)
    for bidder in range(len(out)):
        out[bidder] = max(out[bidder], np.float32(0))


@inlined
def _add_products(weights: Floats32, sources: Floats32, out: Floats32) -> None:
    whole = len(sources) - len(sources) % _AT_ONCE
    for row in range(0, whole, _AT_ONCE):
        a = sources[row]
        b = sources[row + 1]
        c = sources[row + 2]
        d = sources[row + 3]
        wa = weights[row]
        wb = weights[row + 1]
        wc = weights[row + 2]
        wd = weights[row + 3]
        for bidder in range(len(out)):
            out[bidder] += (wa * a[bidder] + wb * b[bidder]) + (wc * c[bidder] + wd * d[bidder])
    for row in range(whole, len(sources)):
        for bidder in range(len(out)):
            out[bidder] += weights[row] * sources[row, bidder]
