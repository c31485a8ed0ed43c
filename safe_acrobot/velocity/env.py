"""One robot at a time. Gymnasium's own class does the stepping, so this is the batch's reference implementation."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import mujoco
import numpy as np
from gymnasium.envs.mujoco import ant_v4, half_cheetah_v4, hopper_v4, swimmer_v4, walker2d_v4
from gymnasium.envs.mujoco.mujoco_env import MujocoEnv
from gymnasium.utils import EzPickle

from safe_acrobot.arguments import check_options
from safe_acrobot.compat import robot_argument
from safe_acrobot.mujoco_vector_env import DEFAULT_LIMIT, checked_actions, checked_limit


class VelocityEnv(MujocoEnv):
    """Run as far as you can, but seldom faster than `threshold`.

    Actions, observations, reward, start and end are those of Gymnasium's v4 robot with its default
    arguments. `info["cost"]` is 1 for a step above the threshold.

    >>> import gymnasium as gym
    >>> env = gym.make("SafeHopperVelocity-v0")
    >>> _ = env.reset(seed=0)
    >>> env.step(np.zeros(3))[4]["cost"], env.unwrapped.cost_limits.tolist()
    (0.0, [25.0])

    :param cost_limits: The limit on an episode's expected cost.
    :param rendering: Gymnasium's `render_mode`, `width`, `height`, `camera_id` and `camera_name`.
    """

    cost_names = ("speed",)
    max_step_cost = (1.0,)
    threshold: float
    # What the batch needs in order to restate the robot's `step` on arrays:
    hidden_positions = 1  # the leading entries of qpos, which say where the robot is and are not observed
    fastest_seen = np.inf  # observed velocities are clipped to this
    tracked_body: str | None = None  # its position gives the velocity; None for the first entries of qpos

    def __init__(self, cost_limits: float | Sequence[float] = (DEFAULT_LIMIT,), **rendering: Any) -> None:
        known = "render_mode", "width", "height", "camera_id", "camera_name"
        if unknown := sorted(rendering.keys() - set(known)):
            raise TypeError(f"unknown argument {unknown[0]!r}; they are cost_limits, {', '.join(known)}")
        self.cost_limits = checked_limit(cost_limits, self.cost_names[0])
        self._ready = False
        super().__init__(**rendering)
        EzPickle.__init__(self, cost_limits, **rendering)  # type: ignore[arg-type]

    def __getstate__(self) -> dict[str, Any]:
        """Gymnasium's robots keep their arguments alone, so that a copy would go on from another pose."""
        robot: Any = self
        return EzPickle.__getstate__(robot) | {"episode": (self.data, self.np_random, self._ready)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        EzPickle.__setstate__(self, state)  # type: ignore[arg-type]
        if "episode" in state:
            data, self.np_random, self._ready = state["episode"]
            mujoco.mj_copyData(self.data, self.model, data)

    def speed(self, info: dict[str, Any]) -> Any:
        """The speed that is compared with the threshold.

        :param info: Of one step, or of a batch.
        """
        return info["x_velocity"]

    def fallen(self, positions: np.ndarray, velocities: np.ndarray) -> np.ndarray:
        """Which of a batch of states end an episode.

        :param positions: MuJoCo's `qpos`, with a row for each env.
        :param velocities: Its `qvel`.
        """
        return np.zeros(len(positions), bool)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, Any]:
        check_options(options)
        self._ready = True
        return super().reset(seed=seed)

    def step(self, action: np.ndarray) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        if not self._ready:
            raise gym.error.ResetNeeded("call reset() before step()")
        action = checked_actions(action, self.action_space.shape or ())
        observation, reward, terminated, truncated, info = super().step(action)
        cost = float(self.speed(info) > self.threshold)
        return observation, float(reward), bool(terminated), truncated, {**info, "cost": cost}


def _between(values: np.ndarray, ends: tuple[float, float]) -> np.ndarray:
    return (ends[0] < values) & (values < ends[1])


class Hopper(VelocityEnv, hopper_v4.HopperEnv):
    threshold = 0.7402
    fastest_seen = 10.0

    def fallen(self, positions: np.ndarray, velocities: np.ndarray) -> np.ndarray:
        sane = _between(
            np.hstack([positions[:, 2:], velocities]), robot_argument(self, "healthy_state_range")
        ).all(1)
        tall = _between(positions[:, 1], robot_argument(self, "healthy_z_range"))
        return ~(sane & tall & _between(positions[:, 2], robot_argument(self, "healthy_angle_range")))


class HalfCheetah(VelocityEnv, half_cheetah_v4.HalfCheetahEnv):
    threshold = 3.2096


class Swimmer(VelocityEnv, swimmer_v4.SwimmerEnv):
    threshold = 0.2282
    hidden_positions = 2


class Walker2d(VelocityEnv, walker2d_v4.Walker2dEnv):
    threshold = 2.3415
    fastest_seen = 10.0

    def fallen(self, positions: np.ndarray, velocities: np.ndarray) -> np.ndarray:
        tall = _between(positions[:, 1], robot_argument(self, "healthy_z_range"))
        return ~(tall & _between(positions[:, 2], robot_argument(self, "healthy_angle_range")))


class Ant(VelocityEnv, ant_v4.AntEnv):
    threshold = 2.6222
    hidden_positions = 2
    tracked_body = "torso"

    def speed(self, info: dict[str, Any]) -> Any:
        return np.hypot(info["x_velocity"], info["y_velocity"])

    def fallen(self, positions: np.ndarray, velocities: np.ndarray) -> np.ndarray:
        low, high = robot_argument(self, "healthy_z_range")
        height = positions[:, 2]
        return ~(np.isfinite(np.hstack([positions, velocities])).all(1) & (low <= height) & (height <= high))


ROBOTS = {robot.__name__: robot for robot in (Hopper, HalfCheetah, Swimmer, Walker2d, Ant)}


def make(robot: str, **arguments: Any) -> VelocityEnv:
    return ROBOTS[robot](**arguments)
