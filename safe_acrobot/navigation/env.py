"""One robot at a time."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np

from safe_acrobot.arguments import check_options
from safe_acrobot.mujoco_vector_env import DEFAULT_LIMIT, checked_actions, checked_limit
from safe_acrobot.navigation.sensors import LIDAR_BINS
from safe_acrobot.navigation.tasks import Task, make_task

if TYPE_CHECKING:
    from safe_acrobot.navigation.rendering import Renderer


class NavigationEnv(gym.Env[np.ndarray, np.ndarray]):
    """A robot on an open floor reaches goals among hazards, or circles within a boundary.

    ## Actions
    Two numbers, clipped to ±1. For Point they are the thrust and the turning speed, and for Car the torques
    of the left and right wheels.

    ## Observations
    An accelerometer, velocimeter, gyro and magnetometer; for Car the caster's spin and rotation; and a lidar
    of 16 bins for each of the goal, the hazards and the vases, or for the centre of the circle.

    ## Reward and cost
    - Goal: the distance gained towards the goal, plus 1 on reaching it, after which it moves. A step costs 1
      on a hazard, and at level 2 also while a vase is touched or moving.
    - Circle: the anticlockwise speed, most at a radius of 1.5. A step costs 1 while |x| > 1.125.

    ## Start and end
    The layout is random, or is `options={"layout": ...}`. An episode is truncated after 1,000 steps of Goal
    or 500 of Circle. It terminates only if there is no room for a new goal.

    >>> env = gym.make("SafePointCircle1-v0")
    >>> _ = env.reset(options={"layout": {"robot": [1.2, 0, 0]}})
    >>> env.step(np.zeros(2))[4]
    {'cost': 1.0, 'cost_out_of_boundary': 1.0, 'cost_sum': 1.0}

    :param robot: "Point" or "Car".
    :param task: "Goal1", "Goal2" or "Circle1".
    :param cost_limits: The limit on an episode's expected cost.
    :param render_mode: "rgb_array" for a picture from above, or "human" for that picture in a window.
    """

    metadata = {"render_modes": ["human", "rgb_array"], "render_fps": 50}
    max_step_cost = (1.0,)

    def __init__(
        self,
        robot: str,
        task: str,
        cost_limits: float | Sequence[float] = (DEFAULT_LIMIT,),
        render_mode: str | None = None,
    ) -> None:
        if render_mode not in (None, "human", "rgb_array"):
            raise ValueError(f"render_mode must be 'human', 'rgb_array' or None, not {render_mode!r}")
        self.task = make_task(robot, task, n_envs=1, n_threads=1)
        self.cost_names = (self.task.cost_name,)
        self.cost_limits = checked_limit(cost_limits, self.task.cost_name)
        self.render_mode = render_mode
        self.metadata = {**self.metadata, "render_fps": round(1 / self.task.robot.step_seconds)}

        n_sensors = self.task.robot.n_sensor_observations
        n_bins = LIDAR_BINS * len(set(self.task.lidar_of))
        low = np.append(np.full(n_sensors, -np.inf), np.zeros(n_bins))
        high = np.append(np.full(n_sensors, np.inf), np.ones(n_bins))
        self.observation_space = gym.spaces.Box(low, high, dtype=np.float64)
        self.action_space = gym.spaces.Box(-1, 1, (2,))
        self._ready = False
        self._renderer: Renderer | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_renderer": None}

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        options = check_options(options, "layout")
        super().reset(seed=seed)
        self.task.start(np.zeros(1, np.int64), [self.np_random], options)
        self._ready = True
        if self.render_mode == "human":
            self.render()
        return self.task.observe()[0], {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        if not self._ready:
            raise gym.error.ResetNeeded("call reset() before step()")
        rewards, terminated, values = self.task.step(checked_actions(action, (2,))[None])
        info = {key: value.item() for key, value in values.items() if key != "goal_met" or value[0]}
        if self.render_mode == "human":
            self.render()
        return self.task.observe()[0], float(rewards[0]), bool(terminated[0]), False, info

    def draw(self, task: Task, env: int) -> np.ndarray | None:
        """Render one env of a batch.

        :param task: The batch: this env's own, or a vector env's.
        :param env: The index in it.
        """
        assert self.render_mode is not None
        if self._renderer is None:
            from safe_acrobot.navigation.rendering import Renderer

            self._renderer = Renderer(
                task, self.cost_limits[0], self.render_mode, self.metadata["render_fps"]
            )
        return self._renderer.draw(env)

    def render(self) -> Any:
        if self.render_mode is None:
            gym.logger.warn('render() draws nothing without a mode: pass render_mode="rgb_array" or "human"')
            return None
        return self.draw(self.task, 0)

    def close(self) -> None:
        if self._renderer is not None:
            self._renderer.close()
            self._renderer = None
