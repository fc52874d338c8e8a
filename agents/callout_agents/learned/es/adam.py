"""Adam (Kingma and Ba, 2015), for the few hundred weights that training changes."""

import numpy as np

from callout_gym.core import Array, Floats

_SQUARES_DECAY = 0.99


class Adam:
    """Turns each gradient of one array of weights into a step of about 1 for each weight."""

    def __init__(self, momentum: float = 0.9) -> None:
        self._momentum = momentum
        self._count = 0
        self._mean, self._square = np.zeros((2, 1))

    def step(self, gradient: Array) -> Floats:
        """Return the step along `gradient`, which the caller multiplies by its learning rate."""
        self._count += 1
        self._mean = gradient + self._momentum * (self._mean - gradient)
        self._square = gradient**2 + _SQUARES_DECAY * (self._square - gradient**2)
        mean = self._mean / (1 - self._momentum**self._count)
        return np.asarray(mean / (np.sqrt(self._square / (1 - _SQUARES_DECAY**self._count)) + 1e-8))
