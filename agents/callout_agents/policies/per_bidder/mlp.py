"""A multilayer perceptron in NumPy, so that what Stable-Baselines3 trained acts without torch."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from callout_gym.core import Array, Floats32

# By the name of the class in `torch.nn`, with its default arguments.
ACTIVATIONS: dict[str, Callable[[Array], Array]] = {
    "Identity": lambda x: x,
    "Tanh": np.tanh,
    "ReLU": lambda x: np.maximum(x, 0),
    "LeakyReLU": lambda x: np.maximum(x, 0.01 * x),
    "ELU": lambda x: np.where(x > 0, x, np.expm1(np.minimum(x, 0))),
    "SiLU": lambda x: x * (1 + np.tanh(x / 2)) / 2,
}


class Layer(NamedTuple):
    weight: Floats32  # [inputs, outputs]
    bias: Floats32
    activation: str


class MLP(NamedTuple):
    layers: tuple[Layer, ...]

    def __call__(self, inputs: Floats32, starts: Array | None = None) -> Array:
        """Each lane is multiplied by itself, so its scores are the same in any batch."""
        values: Array = inputs
        for layer in self.layers:
            values = ACTIVATIONS[layer.activation](values @ layer.weight + layer.bias)
        return values
