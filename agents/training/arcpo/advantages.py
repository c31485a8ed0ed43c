"""From a rollout and the critic's values to advantages and returns."""

from typing import Any

import numpy as np

from safe_acrobot.agents.networks import kernels
from safe_acrobot.agents.training.arcpo.critic import Critic
from safe_acrobot.agents.training.arcpo.rollout import Rollout
from safe_acrobot.wrappers.batches import joined


class Transitions:
    """The rewards and values of a rollout, for each term of the Lagrangian.

    :param rollout: With shaped costs.
    :param bonus: The entropy bonus of each step, which is the last term.
    :param critic: It gives the values.
    :param inputs: The rollout's observations, as the critic's network prepares them.
    :param gammas: The discount of each term.
    """

    def __init__(
        self, rollout: Rollout, bonus: np.ndarray, critic: Critic, inputs: Any, gammas: np.ndarray
    ) -> None:
        n_steps, n_envs = rollout.dones.shape
        size = n_steps * n_envs
        self._gammas = gammas
        self._dones = rollout.dones
        self._values = critic.values(inputs, size + n_envs)
        self._rewards = np.empty((size, len(gammas)), np.float32)
        self._rewards[:, :-1] = rollout.rewards_and_costs.reshape(size, -1)
        self._rewards[:, -1] = bonus
        # A step that a time limit cut short also earns the value of the state that it led to.
        self._truncated = np.zeros(0, int)
        if rollout.truncated:
            self._truncated = np.concatenate(rollout.truncated)
            final = critic.network.prepare(joined(rollout.final_observations))
            self._rewards[self._truncated] += np.float32(gammas) * critic.values(final, len(self._truncated))

    def advantages(self, gae_lambda: float) -> np.ndarray:
        """Generalised advantage estimates (Schulman and others, 2016), shape (size, n_terms)."""
        n_steps, n_envs = self._dones.shape
        return kernels.advantages(
            self._rewards.reshape(n_steps, n_envs, -1),
            self._values.reshape(n_steps + 1, n_envs, -1),
            self._dones,
            self._gammas,
            gae_lambda,
        ).reshape(self._rewards.shape)

    def returns(self, gae_lambda: float) -> np.ndarray:
        """The critic's targets, shape (size, n_terms)."""
        return self.advantages(gae_lambda) + self._values[: len(self._rewards)]

    def value_offsets(self) -> np.ndarray:
        """The constant to add to each term's values so that its mean TD error is 0, shape (n_terms,).

        With γ near 1, most of a value is this constant, and bootstrapping takes hundreds of updates to find it.
        """
        mean_errors = self.advantages(gae_lambda=0.0).mean(0, dtype=float)
        terminations = self._dones.sum() - len(self._truncated)
        # Adding 1 to every value lowers the mean TD error by this. It is 0 if γ is 1 and no episode terminated.
        slopes = 1 - self._gammas * (1 - terminations / self._dones.size)
        return np.divide(mean_errors, slopes, out=np.zeros_like(mean_errors), where=slopes > 0)

    def shift_values(self, offsets: np.ndarray) -> None:
        """Add a constant to each term's values."""
        self._values += np.float32(offsets)
        self._rewards[self._truncated] += np.float32(self._gammas * offsets)
