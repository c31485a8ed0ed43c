"""Many robots, stepped together."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from gymnasium.vector import AutoresetMode

from safe_acrobot.mujoco_vector_env import DEFAULT_LIMIT, Infos, MujocoVectorEnv
from safe_acrobot.navigation.env import NavigationEnv
from safe_acrobot.navigation.tasks import make_task


class NavigationVectorEnv(MujocoVectorEnv):
    """`num_envs` copies of a `NavigationEnv`, with the results that a `SyncVectorEnv` of them gives.

    A layout in the options of `reset` goes to every env that is reset.

    >>> import gymnasium as gym
    >>> envs = gym.make_vec("SafeCarGoal1-v0", num_envs=4)
    >>> envs.reset(seed=0)[0].shape
    (4, 72)

    :param num_envs: The size of the batch, up to 65,536.
    :param robot: "Point" or "Car".
    :param task: "Goal1", "Goal2" or "Circle1".
    :param cost_limits: The limit on an episode's expected cost.
    :param render_mode: "rgb_array" for a picture of each env, or "human" for a window on the first.
    :param max_episode_steps: Episodes are truncated after this many steps. None or -1 for no time limit. By default,
        the task's: 1,000 for Goal and 500 for Circle.
    :param autoreset_mode: Any of Gymnasium's three.
    :param num_threads: The threads that step the batch, or None for one on each core. Results do not
        depend on it.
    """

    reset_options = ("layout", "reset_mask")
    event_keys = ("goal_met",)

    def __init__(
        self,
        num_envs: int = 1,
        *,
        robot: str,
        task: str,
        cost_limits: float | Sequence[float] = (DEFAULT_LIMIT,),
        render_mode: str | None = None,
        max_episode_steps: int | Literal["auto"] | None = "auto",
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        num_threads: int | None = 1,
    ) -> None:
        if max_episode_steps == "auto":
            max_episode_steps = 500 if task == "Circle1" else 1000
        super().__init__(num_envs, max_episode_steps, autoreset_mode, num_threads)
        self._single = NavigationEnv(robot, task, cost_limits, render_mode)  # it draws the pictures
        self._describe_as(self._single)
        self.task = make_task(robot, task, self.num_envs, self._threads)

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {name: array.copy() for name, array in self.task.state().items()}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        for name, array in self.task.state().items():
            array[:] = saved[name]
        super().load_state_dict(saved)

    def _start(self, envs: np.ndarray, options: dict[str, Any]) -> None:
        self.task.start(envs, self._streams, options)

    def _advance(self, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray, Infos]:
        return self.task.step(actions)

    def _observe(self) -> np.ndarray:
        return self.task.observe()

    def _draw(self, env: int) -> np.ndarray | None:
        return self._single.draw(self.task, env)

    def close_extras(self, **_: Any) -> None:
        if hasattr(self, "_single"):  # Gymnasium 1.1 closes an env even if its arguments were refused
            self._single.close()
