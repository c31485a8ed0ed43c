"""Many copies of a robot, stepped by one call into MuJoCo."""

from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode
from mujoco.batch import Batch

from safe_acrobot.compat import robot_argument
from safe_acrobot.mujoco_vector_env import Infos, MujocoVectorEnv
from safe_acrobot.velocity.env import make


class VelocityVectorEnv(MujocoVectorEnv):
    """`num_envs` copies of a `VelocityEnv`, with the results that a `SyncVectorEnv` of them gives.

    `info` has the cost, and the velocities that it is made of.

    >>> import gymnasium as gym
    >>> envs = gym.make_vec("SafeAntVelocity-v0", num_envs=4)
    >>> _ = envs.reset(seed=0)
    >>> envs.step(envs.action_space.sample())[4]["cost"].shape
    (4,)

    :param num_envs: The size of the batch, up to 65,536.
    :param robot: "Hopper", "HalfCheetah", "Swimmer", "Walker2d" or "Ant".
    :param max_episode_steps: Episodes are truncated after this many steps. None or -1 for no time limit.
    :param autoreset_mode: Any of Gymnasium's three.
    :param num_threads: The threads that step the batch, or None for one on each core. Results do not
        depend on it.
    :param arguments: Those of `VelocityEnv`.
    """

    def __init__(
        self,
        num_envs: int = 1,
        *,
        robot: str,
        max_episode_steps: int | None = 1000,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        num_threads: int | None = 1,
        **arguments: Any,
    ) -> None:
        super().__init__(num_envs, max_episode_steps, autoreset_mode, num_threads)
        self._robot: Any = make(robot, **arguments)  # it draws the starts and the pictures
        self._describe_as(self._robot)
        self._batch = Batch(self._robot.model, self.num_envs, self._threads)
        self._positions = self._batch.bind("qpos")
        self._velocities = self._batch.bind("qvel")
        self._controls = self._batch.bind("ctrl")
        body = self._robot.tracked_body
        tracked = self._batch.bind("xpos")[:, self._robot.model.body(body).id] if body else self._positions
        self._tracked = tracked[:, : self._robot.hidden_positions]  # a live view
        self._places = np.zeros(self._tracked.shape)  # where each robot stood after its last step

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"physics": self._batch.state.copy(), "places": self._places.copy()}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self._batch.state[:] = saved["physics"]
        self._places[:] = saved["places"]
        super().load_state_dict(saved)

    def _observe(self) -> np.ndarray:
        fastest = self._robot.fastest_seen
        seen = np.minimum(np.maximum(self._velocities, -fastest), fastest)
        return np.concatenate([self._positions[:, self._robot.hidden_positions :], seen], axis=1)

    def _start(self, envs: np.ndarray, options: dict[str, Any]) -> None:
        robot = self._robot
        self._batch.reset(envs, stage=0)
        for env in envs.tolist():
            robot.np_random = self._streams[env]
            robot.reset_model()
            self._positions[env] = robot.data.qpos
            self._velocities[env] = robot.data.qvel
            place = robot.get_body_com(robot.tracked_body) if robot.tracked_body else robot.data.qpos
            self._places[env] = place[: robot.hidden_positions]

    def _advance(self, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray, Infos]:
        robot = self._robot
        self._controls[:] = actions
        self._batch.step(nstep=robot.frame_skip)
        velocity = (self._tracked - self._places) / robot.dt
        self._places[:] = self._tracked

        effort = robot_argument(robot, "ctrl_cost_weight") * np.square(actions).sum(1)
        rewards = velocity[:, 0] + robot_argument(robot, "healthy_reward", 0.0) - effort
        values = dict(zip(("x_velocity", "y_velocity"), velocity.T, strict=False))
        values["cost"] = (robot.speed(values) > robot.threshold).astype(float)
        return rewards, robot.fallen(self._positions, self._velocities), values

    def _draw(self, env: int) -> Any:
        self._robot.set_state(self._positions[env], self._velocities[env])
        return self._robot.render()

    def close_extras(self, **_: Any) -> None:
        if hasattr(self, "_robot"):  # Gymnasium 1.1 closes an env even if its arguments were refused
            self._robot.close()
