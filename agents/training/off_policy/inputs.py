"""From flat observations to the networks' inputs, which have a column for each sample."""

from typing import Any

import numpy as np
from stable_baselines3.common.running_mean_std import RunningMeanStd

from safe_acrobot.agents.networks import range_features
from safe_acrobot.agents.networks.matmul import transpose
from safe_acrobot.agents.networks.mlp import INPUT_CLIP
from safe_acrobot.agents.networks.rms_mlp import aligned_zeros, compiled

SMALLEST_VARIANCE = 1e-3  # of that of all the observations so far
ACTION_SPREAD = 0.25  # the standard deviation that actions are magnified to,
LARGEST_ACTION_SCALE = 50  # by at most this factor
COMMON_EXTREME = 0.25  # a range feature that is active this often is turned off
f32 = np.float32


@compiled
def _fill(inputs: np.ndarray, observations: np.ndarray, statistics: np.ndarray, with_ranges: bool) -> None:
    """Write the range features of a batch, and under them its normalised readings."""
    size = observations.shape[1]
    first = 2 * size if with_ranges else 0
    transpose(inputs[first:], observations)
    for j in range(size):
        mean, scale, low, high, top_weight, bottom_weight = statistics[:, j]
        readings = inputs[first + j]
        if with_ranges:
            for i in range(len(readings)):
                top, bottom = range_features.features(readings[i], low, high)
                inputs[j, i], inputs[size + j, i] = top_weight * top, bottom_weight * bottom
        for i in range(len(readings)):
            readings[i] = min(max((readings[i] - mean) * scale, f32(-INPUT_CLIP)), f32(INPUT_CLIP))


class Inputs:
    """One batch. Its rows are the range features, the normalised observation, and a continuous action.

    The costs' critic takes `whole`, the reward's critics `plain`, and the actor `observed`. All are views of the same
    memory.
    """

    def __init__(self, size: int, action_size: int, batch_size: int) -> None:
        self.whole = aligned_zeros(3 * size + action_size, batch_size)
        self.plain = self.whole[2 * size :]
        self.observed, self._action = self.plain[:size], self.plain[size:]
        self.action_shift, self.action_scale = np.zeros((action_size, 1), f32), np.ones((action_size, 1), f32)
        self._moments = RunningMeanStd(1e-8, (size,))
        # Each reading's mean, scale, lowest value and highest value, and the weights of its two range features.
        self.statistics = np.repeat(np.array([[0], [1], [np.inf], [-np.inf], [1], [1]], f32), size, 1)

    def observe(self, observations: np.ndarray) -> np.ndarray:
        """Fill all but the action, and return `observed`."""
        _fill(self.whole, observations, self.statistics, True)
        return self.observed

    def act(self, actions: np.ndarray) -> None:
        """Fill the action."""
        np.multiply(actions - self.action_shift, self.action_scale, out=self._action)

    def measure_actions(self, recent: np.ndarray) -> None:
        """Magnify the actions, if those in use are a small part of their range. `recent` has one in each row."""
        recent = recent.T[: len(self._action)]
        spread = recent.std(1, keepdims=True)
        self.action_scale[:] = np.clip(ACTION_SPREAD / (spread + 1e-8), 1, LARGEST_ACTION_SCALE)
        self.action_shift[:] = recent.mean(1, keepdims=True) * (1 - 1 / self.action_scale)

    def normalized(self, observations: np.ndarray) -> np.ndarray:
        """The actor's inputs for a batch of any size."""
        inputs = np.empty(observations.shape[::-1], f32)
        _fill(inputs, observations, self.statistics, False)
        return inputs

    def measure(self, new: np.ndarray, recent: np.ndarray) -> None:
        """Take in the `new` observations, and normalise by a sample of `recent` ones.

        An untrained policy may drive a reading far beyond its useful range, and all that range would then look alike.
        """
        self._moments.update(new.astype(float))
        mean, scale, low, high = self.statistics[:4]
        variance = np.maximum(recent.var(0, dtype=float), SMALLEST_VARIANCE * self._moments.var)
        mean[:], scale[:] = recent.mean(0, dtype=float), 1 / np.sqrt(variance + 1e-8)
        low[:], high[:] = np.minimum(low, new.min(0)), np.maximum(high, new.max(0))
        self.statistics[4:] = self._feature_weights(recent)

    def _feature_weights(self, observations: np.ndarray) -> np.ndarray:
        """A reading that often sits at an end of its range, as an idle sensor does, would drown the rare extremes."""
        self.statistics[4:] = 1
        features = np.empty((3, *observations.shape[::-1]), f32)
        _fill(features.reshape(-1, len(observations)), observations, self.statistics, True)
        return np.maximum(0, 1 - features[:2].mean(2) / (COMMON_EXTREME * range_features.HEIGHT))

    def state_dict(self) -> dict[str, Any]:
        actions = np.array([self.action_shift, self.action_scale])
        return {"moments": vars(self._moments), "statistics": self.statistics, "actions": actions}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        vars(self._moments).update(state["moments"])
        self.statistics[:] = state["statistics"]
        self.action_shift, self.action_scale = state["actions"]
