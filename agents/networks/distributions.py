"""Action distributions over a network's outputs, with the derivatives that TRPO needs in closed form.

`log_std` holds the parameters that are outside the network: a Gaussian's log standard deviations, or nothing.
"""

import itertools

import numpy as np
from gymnasium import spaces

from safe_acrobot.agents.networks import kernels

Distribution = tuple[np.ndarray, np.ndarray]  # the parameters of a batch of distributions: see `from_outputs`


def half_range(space: spaces.Box) -> np.ndarray:
    """Half the range of each action, flattened. It is 1 for an action that cannot move."""
    half = (space.high.astype(float) - space.low).ravel() / 2
    return np.where(half > 0, half, 1.0)


def within_box(squashed: np.ndarray, space: spaces.Box) -> np.ndarray:
    """Actions from rows of numbers from -1 to 1."""
    actions = space.low + 0.5 * (squashed.reshape(-1, *space.shape) + 1) * (space.high - space.low)
    return np.minimum(np.maximum(actions, space.low), space.high)


def _row_sums(x: np.ndarray) -> np.ndarray:
    return x.dot(np.ones(x.shape[1], x.dtype))  # several times quicker than sum(1) on short rows


class Categorical:
    """For Discrete actions, and for MultiDiscrete ones as independent choices side by side."""

    def __init__(self, space: spaces.Discrete | spaces.MultiDiscrete, log_std: np.ndarray) -> None:
        self.log_std = log_std
        self._single = isinstance(space, spaces.Discrete)
        edges = np.cumsum([0, *np.ravel(space.n if isinstance(space, spaces.Discrete) else space.nvec)])
        self._starts = edges[:-1]
        self._parts = [slice(*pair) for pair in itertools.pairwise(edges.tolist())]

    def sample(self, outputs: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        if self._single:
            return kernels.sample_logits(outputs, rng.random(len(outputs)))
        parts = (np.ascontiguousarray(outputs[:, part]) for part in self._parts)
        return np.column_stack([kernels.sample_logits(part, rng.random(len(part))) for part in parts])

    def mode(self, outputs: np.ndarray) -> np.ndarray:
        actions = np.column_stack([outputs[:, part].argmax(1) for part in self._parts])
        return actions[:, 0] if self._single else actions

    def for_env(self, actions: np.ndarray) -> np.ndarray:
        return actions

    def from_outputs(self, outputs: np.ndarray) -> Distribution:
        """Log-probabilities and probabilities."""
        logs = outputs.T.copy()  # with a row for each action, NumPy's reductions run along long rows
        for part in self._parts:
            logs[part] -= logs[part].max(0)
            logs[part] -= np.log(np.exp(logs[part]).sum(0))
        # Probabilities far below this would make subnormal products, which are very slow.
        return logs.T, np.exp(np.maximum(logs, -30)).T

    def _chosen(self, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.arange(len(actions))[:, None], actions.reshape(len(actions), -1) + self._starts

    def log_prob(self, distribution: Distribution, actions: np.ndarray) -> np.ndarray:
        return _row_sums(distribution[0][self._chosen(actions)])

    def kl(self, old: Distribution, new: Distribution) -> float:
        return float(np.mean(_row_sums(old[1] * (old[0] - new[0]))))

    def log_prob_gradient(
        self, distribution: Distribution, actions: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gradient of Σ weights · log π(actions), in the outputs and in `log_std`."""
        gradient = np.ascontiguousarray(distribution[1] * -weights[:, None])
        gradient[self._chosen(actions)] += weights[:, None]
        return gradient, self.log_std

    def fisher(
        self, distribution: Distribution, change: np.ndarray, log_std_change: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each row's Fisher matrix times its change; the part in `log_std` is summed over rows."""
        product = np.multiply(distribution[1], change, order="C")
        for part in self._parts:
            product[:, part] -= distribution[1][:, part] * _row_sums(product[:, part])[:, None]
        return product, log_std_change


class Gaussian:
    """For Box actions, which are clipped on their way to the env."""

    def __init__(self, space: spaces.Box, log_std: np.ndarray) -> None:
        self.log_std = log_std
        self._space = space

    def sample(self, outputs: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return outputs + np.exp(self.log_std) * rng.standard_normal(outputs.shape, np.float32)

    def mode(self, outputs: np.ndarray) -> np.ndarray:
        return outputs

    def for_env(self, actions: np.ndarray) -> np.ndarray:
        space = self._space
        return np.minimum(np.maximum(actions.reshape(-1, *space.shape), space.low), space.high)

    def from_outputs(self, outputs: np.ndarray) -> Distribution:
        """Means and log standard deviations."""
        return outputs, self.log_std.copy()

    def log_prob(self, distribution: Distribution, actions: np.ndarray) -> np.ndarray:
        z = (actions - distribution[0]) * np.exp(-distribution[1])
        return -0.5 * _row_sums(z * z) - np.sum(distribution[1] + np.float32(0.5 * np.log(2 * np.pi)))

    def kl(self, old: Distribution, new: Distribution) -> float:
        second_moment = np.mean(np.square(old[0] - new[0]), 0) + np.exp(2 * old[1])
        return float(np.sum(new[1] - old[1] + 0.5 * (second_moment * np.exp(-2 * new[1]) - 1)))

    def log_prob_gradient(
        self, distribution: Distribution, actions: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        precision = np.exp(-distribution[1])
        z = (actions - distribution[0]) * precision
        return weights[:, None] * z * precision, weights.dot(z * z - 1)

    def fisher(
        self, distribution: Distribution, change: np.ndarray, log_std_change: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return change * np.exp(-2 * distribution[1]), 2 * len(change) * log_std_change


def distribution_for(space: spaces.Space, log_std: np.ndarray) -> Categorical | Gaussian:
    if isinstance(space, spaces.Box):
        return Gaussian(space, log_std)
    assert isinstance(space, spaces.Discrete | spaces.MultiDiscrete)
    return Categorical(space, log_std)
