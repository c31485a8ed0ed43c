"""Action distributions over a network's outputs, with the derivatives that TRPO needs in closed form.

`extra` is a distribution's own parameters: the Gaussian's log standard deviations.
"""

import itertools

import numpy as np
from gymnasium import spaces

from safe_acrobot.agents.networks import kernels

BOX_PULL = 0.1


def half_range(space: spaces.Box) -> np.ndarray:
    """Half the range of each action, flattened. It is 1 for an action that cannot move."""
    half = (space.high.astype(float) - space.low).ravel() / 2
    return np.where(half > 0, half, 1.0)


def _row_sums(x: np.ndarray) -> np.ndarray:
    return x.dot(np.ones(x.shape[1], x.dtype))  # several times quicker than sum(1) on short rows


class Categorical:
    """For Discrete actions, and for MultiDiscrete ones as independent choices side by side."""

    def __init__(self, space: spaces.Discrete | spaces.MultiDiscrete, extra: np.ndarray) -> None:
        self.extra, self._single = extra, isinstance(space, spaces.Discrete)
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

    def at(self, outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The distribution at a batch of outputs, frozen: log-probabilities and probabilities."""
        logs = outputs.T.copy()  # with a row for each action, NumPy's reductions run along long rows
        for part in self._parts:
            logs[part] -= logs[part].max(0)
            logs[part] -= np.log(np.exp(logs[part]).sum(0))
        # Probabilities far below this would make subnormal products, which are very slow.
        return logs.T, np.exp(np.maximum(logs, -30)).T

    def _chosen(self, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.arange(len(actions))[:, None], actions.reshape(len(actions), -1) + self._starts

    def log_prob(self, frozen: tuple[np.ndarray, np.ndarray], actions: np.ndarray) -> np.ndarray:
        return _row_sums(frozen[0][self._chosen(actions)])

    def kl(self, old: tuple[np.ndarray, np.ndarray], new: tuple[np.ndarray, np.ndarray]) -> float:
        return float(np.mean(_row_sums(old[1] * (old[0] - new[0]))))

    def score(
        self,
        frozen: tuple[np.ndarray, np.ndarray],
        actions: np.ndarray,
        weights: np.ndarray,
        pull: bool = True,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gradient of Σ weights · log π(actions), in the outputs and in `extra`."""
        slope = np.ascontiguousarray(frozen[1] * -weights[:, None])
        slope[self._chosen(actions)] += weights[:, None]
        return slope, self.extra

    def fisher(
        self, frozen: tuple[np.ndarray, np.ndarray], change: np.ndarray, extra_change: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each row's Fisher matrix times its change; the part in `extra` is summed over rows."""
        product = np.multiply(frozen[1], change, order="C")
        for part in self._parts:
            product[:, part] -= frozen[1][:, part] * _row_sums(product[:, part])[:, None]
        return product, extra_change


class Gaussian:
    """For Box actions, which are clipped on their way to the env."""

    def __init__(self, space: spaces.Box, extra: np.ndarray) -> None:
        self.extra, self._space = extra, space

    def sample(self, outputs: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return outputs + np.exp(self.extra) * rng.standard_normal(outputs.shape, np.float32)

    def mode(self, outputs: np.ndarray) -> np.ndarray:
        return outputs

    def for_env(self, actions: np.ndarray) -> np.ndarray:
        space = self._space
        return np.minimum(np.maximum(actions.reshape(-1, *space.shape), space.low), space.high)

    def at(self, outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Means and log standard deviations."""
        return outputs, self.extra.copy()

    def log_prob(self, frozen: tuple[np.ndarray, np.ndarray], actions: np.ndarray) -> np.ndarray:
        z = (actions - frozen[0]) * np.exp(-frozen[1])
        return -0.5 * _row_sums(z * z) - np.sum(frozen[1] + np.float32(0.5 * np.log(2 * np.pi)))

    def kl(self, old: tuple[np.ndarray, np.ndarray], new: tuple[np.ndarray, np.ndarray]) -> float:
        spread = np.mean(np.square(old[0] - new[0]), 0) + np.exp(2 * old[1])
        return float(np.sum(new[1] - old[1] + 0.5 * (spread * np.exp(-2 * new[1]) - 1)))

    def score(
        self,
        frozen: tuple[np.ndarray, np.ndarray],
        actions: np.ndarray,
        weights: np.ndarray,
        pull: bool = True,
    ) -> tuple[np.ndarray, np.ndarray]:
        """A mean outside the box is also drawn back: out there every action clips alike, and no cost moves it."""
        precision = np.exp(-frozen[1])
        z, outside = (
            (actions - frozen[0]) * precision,
            frozen[0] - self.for_env(frozen[0]).reshape(actions.shape),
        )
        inwards = np.float32(pull * BOX_PULL * np.abs(weights).mean() * outside * precision)
        return (weights[:, None] * z - inwards) * precision, weights.dot(z * z - 1)

    def fisher(
        self, frozen: tuple[np.ndarray, np.ndarray], change: np.ndarray, extra_change: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return change * np.exp(-2 * frozen[1]), 2 * len(change) * extra_change


def distribution_for(space: spaces.Space, extra: np.ndarray) -> Categorical | Gaussian:
    if isinstance(space, spaces.Box):
        return Gaussian(space, extra)
    assert isinstance(space, spaces.Discrete | spaces.MultiDiscrete)
    return Categorical(space, extra)
