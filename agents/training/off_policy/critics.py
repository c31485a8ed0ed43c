"""Action values of the reward and of each shaped cost. None depends on a multiplier, so a new one acts at once.

Values have the shape (n_heads, n_choices, n_samples). There is a choice for each discrete action. A continuous action
is an input, and the only choice.
"""

import math
from typing import Any

import numpy as np

from safe_acrobot.agents.training.off_policy.network import Network, Pace

# The standard deviation of the reward critics' outputs. Adam moves an output by about the same amount at any size, so
# a larger one is more exact, and slower to learn.
USUAL_OUTPUT = 5
SIZE_RATE = 0.01  # of the moving averages of sizes
SMALLEST_POSITION = 1e-5  # in a cost's range of values, for a head that has seen no cost yet
# Of the mean cost's position. Targets of 0 would saturate a head, and it would stop learning.
SMALLEST_TARGET = 0.03
LARGEST_LOGIT = 25  # beyond this a sigmoid's slope is slow to compute with
f32 = np.float32


class RewardCritic:
    """Twin networks, as in SAC. Their outputs are values in a `unit` that follows the size of the targets."""

    def __init__(self, twins: list[Network]) -> None:
        self.twins = twins
        self.unit = 0.0  # until there has been a reward
        self._variance = 0.0  # the moving average of the targets' variance
        self._squared_error = 0.0  # and that of the squared error

    @property
    def unexplained_variance(self) -> float:
        """As a fraction of the targets' variance."""
        return self._squared_error / self._variance if self._variance else 0.0

    def rescale(self, reward_size: float) -> None:
        """The last layers change so that values do not, as in PopArt."""
        unit = max(math.sqrt(self._variance), reward_size) / USUAL_OUTPUT
        for network in self.twins if self.unit and unit else ():
            network.scale_outputs(self.unit / unit)
        self.unit = unit or self.unit

    def values(self, inputs: np.ndarray, averaged: bool = False) -> np.ndarray:
        """With a head for each twin."""
        return np.array([network.forward(inputs, averaged) for network in self.twins]) * self.unit

    def fit(self, inputs: np.ndarray, taken: np.ndarray, targets: np.ndarray, pace: Pace) -> None:
        """One step on the squared error of the choices that were `taken`."""
        if self.unit:
            scaled = targets / self.unit
            variance = (
                float(scaled.dot(scaled) / len(scaled) - (scaled.sum() / len(scaled)) ** 2) * self.unit**2
            )
            self._variance += SIZE_RATE * (max(variance, 0.0) - self._variance)
            for network in self.twins:
                errors = (network.forward(inputs) - scaled) * taken
                network.descend(errors, pace)
            squared_error = float(np.vdot(errors, errors)) / len(scaled) * self.unit**2
            self._squared_error += SIZE_RATE * (squared_error - self._squared_error)

    def slope(self, inputs: np.ndarray, n_actions: int) -> np.ndarray:
        """Of the twins' mean value in a continuous action."""
        weights = np.full((1, inputs.shape[1]), self.unit / len(self.twins), f32)
        self.values(inputs)
        return np.add(*(network.layers.input_gradient(weights, n_actions) for network in self.twins))

    def state_dict(self) -> dict[str, Any]:
        return {
            "twins": [network.state_dict() for network in self.twins],
            "sizes": (self.unit, self._variance),
            "squared_error": self._squared_error,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for network, saved in zip(self.twins, state["twins"], strict=True):
            network.load_state_dict(saved)
        self.unit, self._variance = state["sizes"]
        self._squared_error = state.get("squared_error", 0.0)


class CostCritic:
    """One network with a head for each shaped cost.

    A head is a sigmoid between the least and the most that its cost can sum to, and is trained by cross-entropy. So
    the actor cannot chase a value below what is possible, and small values are learnt as finely as large ones.
    """

    def __init__(self, network: Network, n_costs: int) -> None:
        self.network = network
        # For each head: its lowest value, its range, and the position in that range of the mean cost.
        self._ranges = np.zeros((3, n_costs, 1, 1), f32)
        self._ranges[2] = 0.5
        self._squares = np.zeros((n_costs, 1, 1), f32)  # the moving average of each head's squared errors

    def rescale(self, costs: np.ndarray, horizon: float) -> None:
        """Follow the range of these step costs, shape (n_steps, n_costs). A typical value stays as it is."""
        columns = costs.T.astype(float, order="C")[..., None, None] * horizon
        low, mean = columns.min(1, initial=0), columns.mean(1)
        width = columns.max(1, initial=0) - low
        old_low, old_width, old_position = self._ranges
        position = self._position(mean, low, width)
        before = np.where(old_width > 0, self._position(mean, old_low, old_width), old_position)
        shifts = np.log(position / (1 - position)) - np.log(before / (1 - before))
        self.network.shift_outputs(shifts.ravel())
        self._ranges[:] = low, width, position

    @staticmethod
    def _position(values: np.ndarray, low: np.ndarray, width: np.ndarray) -> np.ndarray:
        return np.clip((values - low) / np.where(width > 0, width, 1), SMALLEST_POSITION, 0.99)

    def _positions(self, inputs: np.ndarray, averaged: bool = False) -> np.ndarray:
        logits = self.network.forward(inputs, averaged).reshape(self._ranges.shape[1], -1, inputs.shape[1])
        return 1 / (1 + np.exp(np.minimum(-logits, LARGEST_LOGIT)))

    def values(self, inputs: np.ndarray, averaged: bool = False) -> np.ndarray:
        return self._ranges[0] + self._ranges[1] * self._positions(inputs, averaged)

    def fit(self, inputs: np.ndarray, taken: np.ndarray, targets: np.ndarray, pace: Pace) -> None:
        """One step on the cross-entropy of the choices that were `taken`. `targets` has a row for each cost."""
        low, width, usual = self._ranges
        wanted = np.minimum(
            np.maximum((targets[:, None] - low) / (width + f32(1e-30)), SMALLEST_TARGET * usual), 1
        )
        errors = (self._positions(inputs) - wanted) * (width > 0) * taken
        # The heads share their hidden layers, which none may dominate.
        self._squares += SIZE_RATE * (np.square(errors).sum((1, 2), keepdims=True) - self._squares)
        errors /= np.sqrt(self._squares + f32(1e-20))
        self.network.descend(errors.reshape(-1, inputs.shape[1]), pace)

    def slope(self, inputs: np.ndarray, n_actions: int, weights: np.ndarray) -> np.ndarray:
        """Of the weighted sum of the values in a continuous action. The target network has less noise."""
        positions = self._positions(inputs, averaged=True)
        slopes = (self._ranges[1] * positions * (1 - positions))[:, 0] * weights[:, None]
        return self.network.layers.input_gradient(slopes, n_actions)

    def state_dict(self) -> dict[str, Any]:
        return {"network": self.network.state_dict(), "ranges": self._ranges, "squares": self._squares}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.network.load_state_dict(state["network"])
        self._ranges[:] = state["ranges"]
        self._squares[:] = state["squares"]
