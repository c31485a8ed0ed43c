"""A value function with a head for the reward, each shaped cost and the entropy bonus, each in its own scale."""

from typing import Any

import numpy as np

from safe_acrobot.agents.networks import kernels
from safe_acrobot.agents.training.arcpo.network import Network
from safe_acrobot.agents.training.arcpo.trpo import outputs_of
from safe_acrobot.wrappers.batches import row


class Critic:
    """Values are `outputs * scale + shift`, so that the network sees the same problem in any units."""

    def __init__(self, network: Network, last_weight: np.ndarray, last_bias: np.ndarray) -> None:
        self.network = network
        self._weight = last_weight
        self._bias = last_bias
        self.shift = np.zeros(len(last_bias))
        self.scale = np.zeros(len(last_bias))
        self.moments = np.zeros((2, len(network.parameters)), np.float32)
        self.steps = 0

    def state_dict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("shift", "scale", "moments", "steps")}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.shift[:] = state["shift"]
        self.scale[:] = state["scale"]
        if state["moments"].shape == self.moments.shape:
            self.moments[:] = state["moments"]
            self.steps = int(state["steps"])
        else:  # the network has gained or lost its range features, so Adam starts again
            self.moments[:] = 0
            self.steps = 0

    def values(self, inputs: Any, size: int) -> np.ndarray:
        return outputs_of(self.network, inputs, size) * np.float32(self.scale) + np.float32(self.shift)

    def _rescale(self, targets: np.ndarray) -> None:
        """Move the scales towards the targets', and the last layer so that values stay as they are, as PopArt does."""
        columns = targets.T.astype(float, order="C")
        mean = columns.mean(1)
        rate = np.where(self.scale > 0, 0.1, 1.0)
        shift = self.shift + rate * (mean - self.shift)
        std = np.sqrt(columns.var(1) + np.square(mean - shift) + np.square(0.01 * mean))
        # It shrinks slowly: a cost that pauses would otherwise blow the last layer up.
        scale = self.scale + np.where(std > self.scale, rate, 0.02) * (std - self.scale)
        scale = np.maximum(scale, self.scale * np.minimum(np.abs(self._weight).max(1) / 10, 1))
        divisor = np.where(scale > 0, scale, 1.0)
        self._weight *= (self.scale / divisor)[:, None]
        self._bias[:] = np.where(self.scale > 0, (self._bias * self.scale + self.shift - shift) / divisor, 0)
        self.shift = shift
        self.scale = scale

    def fit(
        self, inputs: Any, targets: np.ndarray, epochs: int, batch: int, rate: float, rng: np.random.Generator
    ) -> float:
        """Adam on the squared error. Returns the last batch's, in units of each head's scale."""
        self._rescale(targets)
        targets = (targets - np.float32(self.shift)) / np.float32(np.where(self.scale > 0, self.scale, 1))
        for _ in range(epochs):
            for rows in np.array_split(rng.permutation(len(targets)), max(1, len(targets) // batch)):
                outputs, graph = self.network.forward(row(inputs, rows))
                error = outputs - targets.take(rows, 0)
                gradient = self.network.backward(graph, error * np.float32(2 / error.size))
                self.steps += 1
                kernels.adam(self.network.parameters, gradient, self.moments, self.steps, rate)
        return float(np.mean(np.square(error)))
