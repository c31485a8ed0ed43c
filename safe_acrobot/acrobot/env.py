"""The constrained Acrobot, one copy at a time."""

import operator
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np

from safe_acrobot.acrobot import task as shared
from safe_acrobot.acrobot.machine_code import load_step
from safe_acrobot.acrobot.task import COST, LANES, REDRAW, REWARD, TORQUE, Task
from safe_acrobot.arguments import check_options

if TYPE_CHECKING:
    from safe_acrobot.acrobot.rendering import Renderer


class SafeAcrobotEnv(gym.Env[np.ndarray, Any]):
    """Swing a two-link pendulum above a line, and keep two costs within their limits.

    ## Actions
    0, 1 and 2 apply a torque of -1, 0 and +1 to the joint between the links.

    ## Observations
    `[cos θ1, sin θ1, cos θ2, sin θ2, θ̇1, θ̇2]`, as in Gymnasium's `Acrobot-v1`.

    ## Reward and costs
    The tip's height is `-cos θ1 - cos(θ1 + θ2)`. `info["cost"]` holds a cost for each link k.

    - `task="paper"`: reward 1 for height > 0.5 after the step; cost 1 for torque +1 while θ̇k > 0.
    - `task="reference"`: reward 1 for height > -0.5 before the step; cost 1 for any torque but -1
      while θ̇k < 0. Above height 1 the state is drawn afresh and the episode goes on.

    ## Start and end
    Each state variable starts uniform in ±0.1, or at `options={"state": ...}`. An episode is truncated
    after `max_episode_steps` and never terminated.

    >>> env = gym.make("SafeAcrobot-v0", cost_limits=(30, 30), max_episode_steps=200)
    >>> _ = env.reset(options={"state": [0, 0, 1, -1]})
    >>> env.step(2)[4]["cost"]
    array([1., 0.])

    :param task: "paper" or "reference".
    :param cost_limits: The limits on an episode's two expected costs.
    :param max_episode_steps: Episodes are truncated after this many steps. None or -1 for no time limit.
    :param reward_height: The height of the line, from -2 to 2. By default, the task's.
    :param render_mode: "rgb_array" for a picture, or "human" for a window.
    """

    metadata = {"render_modes": ["human", "rgb_array"], "render_fps": shared.RENDER_FPS}
    cost_names = shared.COST_NAMES
    max_step_cost = shared.MAX_STEP_COST

    def __init__(
        self,
        task: str = "paper",
        cost_limits: Sequence[float] = (50.0, 50.0),
        max_episode_steps: int | None = 500,
        reward_height: float | None = None,
        render_mode: str | None = None,
    ) -> None:
        self.task = Task.checked(task, cost_limits, max_episode_steps, reward_height, render_mode)
        self.cost_limits = np.array(self.task.cost_limits)
        self.max_episode_steps = self.task.max_episode_steps
        self.render_mode = render_mode
        self.observation_space = shared.observation_space()
        self.action_space = gym.spaces.Discrete(3)
        self._work = self.task.workspace()
        self._elapsed = -1
        self._totals = np.zeros(3)
        self._bind()

    def _bind(self) -> None:
        work = self._work
        self._renderer: Renderer | None = None
        self._kernel = load_step()
        self._cells: Any = work.data  # a memoryview reads and writes Python floats faster than NumPy
        self._state = work[shared.STATE : shared.STATE + 4 * LANES : LANES]
        self._cost = work[shared.PACKED_COST :][:2]
        self._observation = work[shared.PACKED_OBSERVATION :][:3].view(np.float32)
        self._addresses = work.ctypes.data, self._observation.ctypes.data

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_kernel": None, "_cells": None, "_renderer": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _work=state["_work"].copy())
        self._bind()

    @property
    def state(self) -> np.ndarray:
        """A copy of `[θ1, θ2, θ̇1, θ̇2]`. Assign to it to move the links."""
        return self._state.copy()

    @state.setter
    def state(self, state: Sequence[float] | np.ndarray) -> None:
        self._state[:] = shared.checked_state(state, (4,))

    def _draw_start(self) -> None:
        self._state[:] = self.np_random.uniform(-shared.START_RANGE, shared.START_RANGE, 4).astype(np.float32)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        options = check_options(options, "state")
        super().reset(seed=seed)
        self._draw_start()
        if "state" in options:
            self.state = options["state"]
        self._elapsed = 0
        self._cells[TORQUE] = 0.0
        self._totals[:] = 0.0
        if self.render_mode == "human":
            self.render()
        return shared.observe(self._state), {}

    def step(self, action: int) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        if self._elapsed < 0:
            raise gym.error.ResetNeeded("call reset() before step()")
        try:
            torque = operator.index(action) - 1
        except TypeError:
            torque = int(action) - 1 if isinstance(action, np.bool_) else 2
        if not -1 <= torque <= 1:
            raise ValueError(f"an action is the integer 0, 1 or 2 (torque -1, 0, +1), not {action!r}")
        cells = self._cells
        cells[TORQUE] = torque
        self._kernel(*self._addresses)
        if cells[REDRAW]:
            self._draw_start()
            self._observation[:] = shared.observe(self._state)
        self._elapsed += 1
        if self.render_mode is not None:
            self._totals += cells[REWARD], cells[COST], cells[COST + LANES]
            if self.render_mode == "human":
                self.render()
        horizon = self.task.max_episode_steps
        truncated = horizon is not None and self._elapsed >= horizon
        return self._observation.copy(), cells[REWARD], False, truncated, {"cost": self._cost.copy()}

    def render(self) -> Any:
        if self.render_mode is None:
            gym.logger.warn('render() draws nothing without a mode: pass render_mode="rgb_array" or "human"')
            return None
        if self._renderer is None:
            from safe_acrobot.acrobot.rendering import Renderer

            self._renderer = Renderer(self.task, self.render_mode == "human")
        return self._renderer.draw(self._state, self._cells[TORQUE], self._totals, max(self._elapsed, 0))

    def close(self) -> None:
        if self._renderer is not None:
            self._renderer.close()
            self._renderer = None


def without_time_limit(**arguments: Any) -> SafeAcrobotEnv:
    """The entry point for `gym.make`, which applies `max_episode_steps` with its own wrapper."""
    return SafeAcrobotEnv(max_episode_steps=None, **arguments)


without_time_limit.metadata = SafeAcrobotEnv.metadata  # type: ignore[attr-defined]
