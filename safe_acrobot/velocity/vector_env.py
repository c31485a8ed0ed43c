"""Many copies of a robot, stepped by one call into MuJoCo."""

import os
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from mujoco.batch import Batch

from safe_acrobot import batching
from safe_acrobot.task import check_options, checked_horizon
from safe_acrobot.velocity.env import make

MAX_ENVS = 65_536


class VelocityVectorEnv(VectorEnv):
    """`num_envs` copies of a `VelocityEnv`, with the results that a `SyncVectorEnv` of them gives.

    `autoreset_mode` is any of Gymnasium's three. `num_threads` step the batch (None: one for each core);
    the results do not depend on it. `info` has the cost, and the velocities that it is made of.

    >>> envs = gym.make_vec("SafeAntVelocity-v0", num_envs=4)
    >>> _ = envs.reset(seed=0)
    >>> envs.step(envs.action_space.sample())[4]["cost"].shape
    (4,)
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
        batching.check_sizes(num_envs, MAX_ENVS, num_threads)
        self._horizon = checked_horizon(max_episode_steps) or 2**62
        self._robot: Any = make(robot, **arguments)  # it draws the starts and the pictures
        self.cost_limits, self.cost_names = self._robot.cost_limits, self._robot.cost_names
        self.num_envs, self.render_mode = int(num_envs), self._robot.render_mode
        self._mode = AutoresetMode(autoreset_mode)
        self.metadata = {**self._robot.metadata, "autoreset_mode": self._mode, "partial_reset": True}
        self.single_observation_space = self._robot.observation_space
        self.single_action_space = self._robot.action_space
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)

        threads = min(num_threads or os.cpu_count() or 1, self.num_envs)
        self._batch = Batch(self._robot.model, self.num_envs, int(threads))
        self._positions, self._velocities, self._controls = map(self._batch.bind, ("qpos", "qvel", "ctrl"))
        body = self._robot.tracked_body
        tracked = self._batch.bind("xpos")[:, self._robot.model.body(body).id] if body else self._positions
        self._tracked = tracked[:, : self._robot.hidden_positions]  # a live view
        self._places = np.zeros(self._tracked.shape)  # where each robot stood after its last step
        self._elapsed, self._ended = np.zeros(self.num_envs, np.int64), np.zeros(self.num_envs, bool)
        self._streams = self.np_random.spawn(self.num_envs)
        self._ready = False

    def state_dict(self) -> dict[str, Any]:
        """All that the coming steps depend on. `ARCPO` saves it in order to resume exactly."""
        arrays = {"physics": self._batch.state, "places": self._places, "elapsed": self._elapsed}
        copies = {name: array.copy() for name, array in {**arrays, "ended": self._ended}.items()}
        return {**copies, "streams": [stream.bit_generator.state for stream in self._streams]}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self._batch.state[:], self._places[:] = saved["physics"], saved["places"]
        self._elapsed[:], self._ended[:], self._ready = saved["elapsed"], saved["ended"], True
        for stream, state in zip(self._streams, saved["streams"], strict=True):
            stream.bit_generator.state = state

    def _observe(self) -> np.ndarray:
        fastest = self._robot.fastest_seen
        seen = np.minimum(np.maximum(self._velocities, -fastest), fastest)
        return np.concatenate([self._positions[:, self._robot.hidden_positions :], seen], axis=1)

    def _restart(self, mask: np.ndarray) -> None:
        robot, envs = self._robot, np.flatnonzero(mask)
        self._batch.reset(envs, stage=0)
        for env in envs.tolist():
            robot.np_random = self._streams[env]
            robot.reset_model()
            self._positions[env], self._velocities[env] = robot.data.qpos, robot.data.qvel
            if robot.tracked_body:
                self._places[env] = robot.get_body_com(robot.tracked_body)[: robot.hidden_positions]
            else:
                self._places[env] = robot.data.qpos[: robot.hidden_positions]
        self._elapsed[envs], self._ended[envs] = 0, False

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        mask = batching.reset_mask(check_options(options, "reset_mask"), self.num_envs)
        for env, own in batching.seeds_of(seed, mask).items():
            self._streams[env] = np.random.default_rng(own)
        self._restart(mask)
        self._ready = True
        return self._observe(), {}

    def _checked(self, actions: Any) -> np.ndarray:
        if not self._ready:
            raise gym.error.ResetNeeded("call reset() before step()")
        if self._mode == AutoresetMode.DISABLED and self._ended.any():
            raise gym.error.ResetNeeded(batching.RESET_FIRST)
        actions = np.asarray(actions)
        if actions.shape != self._controls.shape or actions.dtype.kind not in "fiu":
            found = f"{actions.dtype} of shape {actions.shape}"
            raise ValueError(f"actions must be numbers of shape {self._controls.shape}; found {found}")
        if not np.isfinite(actions).all():
            raise ValueError(
                f"env {np.argwhere(~np.isfinite(actions))[0, 0]} got an action that is not finite"
            )
        return actions

    def step(self, actions: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        actions, robot, resetting = self._checked(actions), self._robot, self._ended.copy()
        self._controls[:] = actions
        self._batch.step(nstep=robot.frame_skip)
        velocity = (self._tracked - self._places) / robot.dt
        self._places[:] = self._tracked
        self._elapsed += 1

        effort = robot._ctrl_cost_weight * np.square(actions).sum(1)
        rewards = velocity[:, 0] + getattr(robot, "_healthy_reward", 0.0) - effort
        terminated = robot.fallen(self._positions, self._velocities)
        truncated = self._elapsed >= self._horizon
        values = dict(zip(("x_velocity", "y_velocity"), velocity.T, strict=False))
        values["cost"] = (robot.speed(values) > robot.threshold).astype(float)
        if resetting.any():  # under NEXT_STEP, these envs spend the step on their reset
            self._restart(resetting)
            rewards[resetting], terminated[resetting], truncated[resetting] = 0, False, False
        self._ended = terminated | truncated

        if self._mode == AutoresetMode.SAME_STEP and (ended := self._ended.copy()).any():
            infos = {**_masked(values, ~ended), "final_obs": self._observe(), "_final_obs": ended}
            infos |= {"final_info": _masked(values, ended), "_final_info": ended.copy()}
            self._restart(ended)
        else:
            infos = _masked(values, ~resetting)
        if self.render_mode == "human":
            self._draw(0)
        return self._observe(), rewards, terminated, truncated, infos

    def _draw(self, env: int) -> Any:
        self._robot.set_state(self._positions[env], self._velocities[env])
        return self._robot.render()

    def render(self) -> Any:
        """A frame for each env, or in "human" mode a window on the first."""
        if self.render_mode in (None, "human"):
            return self.render_mode and self._draw(0)
        return tuple(map(self._draw, range(self.num_envs)))

    def close_extras(self, **_: Any) -> None:
        if hasattr(self, "_robot"):  # Gymnasium 1.1 closes an env even if its arguments were refused
            self._robot.close()


def _masked(values: dict[str, np.ndarray], present: np.ndarray) -> dict[str, Any]:
    """Batched infos, as Gymnasium lays them out."""
    infos = {key: value * present for key, value in values.items()}
    return infos | {f"_{key}": present.copy() for key in values}
