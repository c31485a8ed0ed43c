"""The base of the suite's envs: a whole batch steps in a few array operations."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space


class BatchEnv(VectorEnv):
    """A subclass defines `play`, and `start` and `observe` if it has a state.

    By default the observation is a row of offers, each drawn afresh from 0 to 1 at every step.

    :param num_envs: The size of the batch.
    :param reward_unit: Multiplies every reward.
    :param cost_unit: Multiplies every cost.
    """

    metadata = {"autoreset_mode": AutoresetMode.SAME_STEP}
    single_observation_space: spaces.Space = spaces.Box(0, 1, (1,))
    single_action_space: spaces.Space = spaces.Discrete(2)
    episode_length: float = 20
    n_offers = 1

    def __init__(self, num_envs: int, reward_unit: float = 1.0, cost_unit: float = 1.0) -> None:
        self.num_envs = num_envs
        self.reward_unit = reward_unit
        self.cost_unit = cost_unit
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self.time = np.zeros(num_envs, int)
        self.lengths = np.full(num_envs, self.episode_length)
        self.terminated = np.zeros(num_envs, bool)
        self.state: np.ndarray = np.zeros(num_envs)
        self.offers = np.zeros((num_envs, self.n_offers))

    @property
    def offer(self) -> np.ndarray:
        """Each env's first offer."""
        return self.offers[:, 0]

    def start(self, envs: np.ndarray) -> None:
        """Begin an episode in the envs of this mask."""
        self.state[envs] = 0

    def play(self, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return one step's rewards and costs, and set `terminated` where the episode ends."""
        raise NotImplementedError

    def observe(self) -> np.ndarray:
        """Return a new array of observations."""
        return self.offers.astype(np.float32)

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed[0] if isinstance(seed, Sequence) else seed)
        self.time[:] = 0
        self.offers = self.np_random.random(self.offers.shape)
        self.start(np.ones(self.num_envs, bool))
        return self.observe(), {}

    def step(self, actions: np.ndarray) -> tuple[Any, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        self.time += 1
        self.terminated = np.zeros(self.num_envs, bool)
        rewards, costs = self.play(actions)
        rewards = rewards * self.reward_unit
        costs = costs * self.cost_unit
        self.offers = self.np_random.random(self.offers.shape)
        truncated = self.time >= self.lengths
        dones = self.terminated | truncated
        infos: dict[str, Any] = {"cost": costs, "_cost": ~dones}
        if dones.any():
            infos["final_obs"] = self.observe()
            infos["final_info"] = {"cost": costs, "_cost": dones}
            infos["_final_obs"] = dones
            infos["_final_info"] = dones
            self.time[dones] = 0
            self.start(dones)
        return self.observe(), rewards, self.terminated, truncated, infos
