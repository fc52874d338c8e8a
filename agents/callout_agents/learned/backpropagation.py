"""The network of `policies.network` on a batch of slots, and its gradient.

With layers of 8 units, torch spends most of its time between the products, so they are here in
NumPy. The tests compare both with torch's.
"""

from typing import NamedTuple

import numpy as np

from callout_agents.policies import HIDDEN, Weights
from callout_gym.core import Floats32


class Forward(NamedTuple):
    """Each layer's values, [slots, units, bidders]."""

    inputs: Floats32
    first: Floats32
    context: Floats32  # [slots, units, 1]
    second: Floats32
    output: Floats32  # [slots, bidders]


def forward(weights: Weights, inputs: Floats32) -> Forward:
    """Run the network on inputs of shape [slots, inputs, bidders]."""
    first = weights.first[:, :-1] @ inputs
    first += weights.first[:, -1:]
    context = np.maximum(first, 0, out=first).mean(axis=2, keepdims=True)
    second = weights.second[:, :HIDDEN] @ first
    second += weights.second[:, HIDDEN:-1] @ context + weights.second[:, -1:]
    np.maximum(second, 0, out=second)
    direct, deep, bias = _output_parts(weights)
    return Forward(inputs, first, context, second, direct @ inputs + deep @ second + bias)


def backward(weights: Weights, layers: Forward, by_output: Floats32) -> Weights:
    """Return the gradient of `Σ by_output · output`, where `by_output` is [slots, bidders]."""
    by_output = by_output[:, np.newaxis]
    by_second = _output_parts(weights)[1][:, np.newaxis] * by_output
    by_second *= layers.second > 0
    by_bias = by_second.sum(axis=2, keepdims=True)
    by_first = weights.second[:, :HIDDEN].T @ by_second
    by_first += weights.second[:, HIDDEN:-1].T @ by_bias / np.float32(by_output.shape[2])
    by_first *= layers.first > 0
    second = [_products(by_second, layers.first), _products(by_bias, layers.context)]
    output = [_products(by_output, layers.inputs), _products(by_output, layers.second)]
    return Weights(
        np.column_stack([_products(by_first, layers.inputs), by_first.sum(axis=0).sum(axis=1)]),
        np.column_stack([*second, by_bias.sum(axis=0)]),
        np.column_stack([*output, by_output.sum()]),
    )


def _output_parts(weights: Weights) -> tuple[Floats32, Floats32, Floats32]:
    row = weights.output[0]
    return row[: -HIDDEN - 1], row[-HIDDEN - 1 : -1], row[-1:]


def _products(by_units: Floats32, sources: Floats32) -> Floats32:
    """The sum over slots and bidders of each unit's gradient times each source."""
    return np.asarray((by_units @ sources.transpose(0, 2, 1)).sum(axis=0))
