"""What the native vector envs share: their set-up, seeding, resets and rendering."""

from collections.abc import Mapping, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from safe_acrobot.arguments import check_options, checked_horizon


class BatchEnv(VectorEnv):
    """A subclass supplies `step`, and the methods that raise `NotImplementedError`."""

    most_envs = 65_536
    reset_options: tuple[str, ...] = ("reset_mask",)

    def __init__(
        self,
        num_envs: int,
        max_episode_steps: int | None,
        autoreset_mode: AutoresetMode | str,
        num_threads: int | None,
    ) -> None:
        if not (isinstance(num_envs, int | np.integer) and 1 <= num_envs <= self.most_envs):
            raise ValueError(f"num_envs must be an integer from 1 to {self.most_envs:,}, not {num_envs!r}")
        if num_threads is not None and not (isinstance(num_threads, int | np.integer) and num_threads >= 1):
            raise ValueError(f"num_threads must be a positive integer or None, not {num_threads!r}")
        self.num_envs = int(num_envs)
        self.max_episode_steps = checked_horizon(max_episode_steps)
        self._horizon = self.max_episode_steps or 2**62
        self._mode = AutoresetMode(autoreset_mode)
        self._elapsed = np.zeros(self.num_envs, np.int64)
        self._started = np.zeros(self.num_envs, bool)
        self._ready = False

    def _set_spaces(self, observations: gym.Space, actions: gym.Space, metadata: Mapping[str, Any]) -> None:
        """From those of a single env."""
        self.metadata = {**metadata, "autoreset_mode": self._mode, "partial_reset": True}
        self.single_observation_space = observations
        self.single_action_space = actions
        self.observation_space = batch_space(observations, self.num_envs)
        self.action_space = batch_space(actions, self.num_envs)

    def _seed(self, env: int, seed: int) -> None:
        raise NotImplementedError

    def _restart(self, mask: np.ndarray, options: dict[str, Any]) -> None:
        """Begin an episode in these envs."""
        raise NotImplementedError

    def _observe(self) -> np.ndarray:
        """Return a new array of observations."""
        raise NotImplementedError

    def _draw(self, env: int) -> Any:
        raise NotImplementedError

    def state_dict(self) -> dict[str, Any]:
        """All that the coming steps depend on. An agent saves it in order to resume exactly."""
        return {"elapsed": self._elapsed.copy()}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        """Continue from a saved state.

        :param saved: The `state_dict` of a batch of the same task and size.
        """
        self._elapsed[:] = saved["elapsed"]
        self._started[:] = True
        self._ready = True

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        count = self.num_envs
        options = check_options(options, *self.reset_options)
        mask = np.array(options.get("reset_mask", np.ones(count, bool)))
        if mask.shape != (count,) or mask.dtype != bool:
            raise ValueError(f"reset_mask must be {count} booleans, found {mask.dtype} of shape {mask.shape}")
        if isinstance(seed, int | np.integer):
            super().reset(seed=int(seed))
            seed = range(seed, seed + count)
        if seed is not None and len(seed) != count:
            raise ValueError(f"seed must be one integer or {count} of them, found {len(seed)}")
        for env, env_seed in enumerate(() if seed is None else seed):
            if mask[env] and env_seed is not None:
                self._seed(env, int(env_seed))
        self._restart(mask, options)
        self._started |= mask
        self._ready = bool(self._started.all())
        return self._observe(), {}

    def _check_ready(self, awaits_reset: bool) -> None:
        if not self._ready:
            raise gym.error.ResetNeeded("call reset() before step(): every env must have been started")
        if awaits_reset:
            raise gym.error.ResetNeeded(
                'an episode has ended and autoreset is off: call reset(options={"reset_mask": ended})'
            )

    def render(self) -> Any:
        """A frame for each env, or in "human" mode a window on the first."""
        if self.render_mode is None:
            return None
        if self.render_mode == "human":
            return self._draw(0)
        return tuple(self._draw(env) for env in range(self.num_envs))
