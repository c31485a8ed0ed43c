"""The constrained Acrobot, many copies in one call."""

import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode

from safe_acrobot.acrobot import physics
from safe_acrobot.acrobot import task as shared
from safe_acrobot.acrobot.task import LANES, Task
from safe_acrobot.batch_env import BatchEnv

if TYPE_CHECKING:
    from safe_acrobot.acrobot.rendering import Renderer

ENVS_PER_THREAD = 8192  # with fewer, waking a thread takes longer than the work it is given
MODES = {
    AutoresetMode.NEXT_STEP: physics.NEXT_STEP,
    AutoresetMode.SAME_STEP: physics.SAME_STEP,
    AutoresetMode.DISABLED: physics.DISABLED,
}


class SafeAcrobotVectorEnv(BatchEnv):
    """`num_envs` copies of `SafeAcrobotEnv`, with the results that a `SyncVectorEnv` of them gives.

    >>> envs = gym.make_vec("SafeAcrobot-v0", num_envs=256)
    >>> _ = envs.reset(seed=0)
    >>> envs.step(envs.action_space.sample())[4]["cost"].shape
    (256, 2)

    :param num_envs: The size of the batch, up to 1,048,576.
    :param task: "paper" or "reference".
    :param cost_limits: The limits on an episode's two expected costs.
    :param max_episode_steps: Episodes are truncated after this many steps. None or -1 for no time limit.
    :param reward_height: The height of the line, from -2 to 2. By default, the task's.
    :param render_mode: "rgb_array" for a picture of each env, or "human" for a window on the first.
    :param autoreset_mode: Any of Gymnasium's three.
    :param num_threads: The most threads that step a large batch, or None for one on each core. Results do not
        depend on it.
    """

    metadata = {"render_modes": ["human", "rgb_array"], "render_fps": shared.RENDER_FPS}
    most_envs = 2**20
    reset_options = "state", "reset_mask"
    cost_names = shared.COST_NAMES
    max_step_cost = shared.MAX_STEP_COST
    # Gymnasium 1.1 closes an env even if its arguments were refused.
    _pool: ThreadPoolExecutor | None = None
    _pool_process = 0
    _renderer: "Renderer | None" = None

    def __init__(
        self,
        num_envs: int = 1,
        task: str = "paper",
        cost_limits: Sequence[float] = (50.0, 50.0),
        max_episode_steps: int | None = 500,
        reward_height: float | None = None,
        render_mode: str | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        num_threads: int | None = None,
    ) -> None:
        super().__init__(num_envs, max_episode_steps, autoreset_mode, num_threads)
        self.task = Task.checked(task, cost_limits, max_episode_steps, reward_height, render_mode)
        self.cost_limits = np.array(self.task.cost_limits)
        self.render_mode = render_mode
        self._set_spaces(shared.observation_space(), gym.spaces.Discrete(3), self.metadata)
        self._kernel_mode = MODES[self._mode]
        self._state = np.zeros((4, num_envs))
        self._streams = self.np_random.integers(2**64, size=(num_envs, 4), dtype=np.uint64) | np.uint64(1)
        self._waiting = False
        self._shown = np.zeros((num_envs if render_mode else 0, 4))  # torque, return and two costs
        threads = max(1, min(num_threads or os.cpu_count() or 1, self.num_envs // ENVS_PER_THREAD))
        part = LANES * -(-self.num_envs // (LANES * threads))
        self._slices = [
            (first, min(first + part, self.num_envs), self.task.workspace())
            for first in range(0, self.num_envs, part)
        ]

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_pool": None, "_renderer": None}

    @property
    def state(self) -> np.ndarray:
        """A copy of each env's `[θ1, θ2, θ̇1, θ̇2]`. Assign to it to move the links."""
        return self._state.T.copy()

    @state.setter
    def state(self, state: Sequence[float] | np.ndarray) -> None:
        self._state.T[:] = shared.checked_state(state, (self.num_envs, 4))

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"state": self.state, "streams": self._streams.copy()}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        super().load_state_dict(saved)
        self.state = saved["state"]
        self._streams[:] = saved["streams"]
        self._waiting = self._kernel_mode == physics.DISABLED

    def _seed(self, env: int, seed: int) -> None:
        words = np.random.PCG64(seed).state["state"]
        self._streams[env] = *divmod(words["state"], 2**64), *divmod(words["inc"], 2**64)

    def _restart(self, mask: np.ndarray, options: dict[str, Any]) -> None:
        start = shared.checked_state(options["state"], (self.num_envs, 4)) if "state" in options else None
        physics.restart(mask, self._state, self._streams, np.empty((self.num_envs, 6), np.float32))
        self._elapsed[mask] = 0
        if start is not None:
            self._state.T[mask] = start[mask]
        if self.render_mode:
            self._shown[mask] = 0

    def _observe(self) -> np.ndarray:
        return shared.observe(self._state.T)

    def _checked(self, actions: Any) -> np.ndarray:
        self._check_ready(self._waiting and bool((self._elapsed >= self._horizon).any()))
        actions = np.asarray(actions)
        if actions.shape != (self.num_envs,) or actions.dtype.kind not in "iub":
            found = f"{actions.dtype} of shape {actions.shape}"
            raise ValueError(f"actions must be {self.num_envs} integers, each 0, 1 or 2; found {found}")
        actions = np.ascontiguousarray(actions, np.int64)
        if (env := physics.first_invalid(actions)) >= 0:
            raise ValueError(f"an action is 0, 1 or 2 (torque -1, 0, +1), but env {env} got {actions[env]}")
        return actions

    def step(self, actions: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        actions = self._checked(actions)
        n = self.num_envs
        observations = np.empty((n, 6), np.float32)
        rewards = np.empty(n)
        costs = np.empty((n, 2))
        flags = np.empty((3, n), bool)
        arguments = (
            *(actions, self._state, self._elapsed, self._streams, self._horizon, self._kernel_mode),
            *(observations, rewards, costs, flags),
        )
        if len(self._slices) == 1:
            ended = physics.step_many(*self._slices[0], *arguments)
        else:
            if self._pool is None or self._pool_process != os.getpid():  # a fork leaves its threads behind
                self._pool = ThreadPoolExecutor(len(self._slices) - 1)
                self._pool_process = os.getpid()
            jobs = [self._pool.submit(physics.step_many, *part, *arguments) for part in self._slices[1:]]
            ended = physics.step_many(*self._slices[0], *arguments) + sum(job.result() for job in jobs)

        truncated = flags[1]
        infos: dict[str, Any] = {"cost": costs, "_cost": flags[2]}
        self._waiting = ended > 0 and self._kernel_mode == physics.DISABLED
        if ended and self._kernel_mode == physics.SAME_STEP:
            infos = {
                "cost": costs * ~truncated[:, None],
                "_cost": ~truncated,
                "final_obs": observations.copy(),
                "_final_obs": truncated.copy(),
                "final_info": {"cost": costs * truncated[:, None], "_cost": truncated.copy()},
                "_final_info": truncated.copy(),
            }
            physics.restart(truncated, self._state, self._streams, observations)
            self._elapsed[truncated] = 0
        if self.render_mode:
            self._shown[:, 0] = actions - 1
            self._shown[:, 1:] += np.column_stack([rewards, costs])
            self._shown[self._elapsed == 0] = 0
            if self.render_mode == "human":
                self.render()
        return observations, rewards, flags[0], truncated, infos

    def _draw(self, env: int) -> np.ndarray | None:
        if self._renderer is None:
            from safe_acrobot.acrobot.rendering import Renderer

            self._renderer = Renderer(self.task, self.render_mode == "human")
        torque, *totals = self._shown[env]
        return self._renderer.draw(self._state[:, env], torque, totals, self._elapsed[env])

    def close_extras(self, **_: Any) -> None:
        if self._pool is not None:
            self._pool.shutdown()
        if self._renderer is not None:
            self._renderer.close()
