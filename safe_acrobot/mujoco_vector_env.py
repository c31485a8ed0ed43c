"""What the native vector envs of the MuJoCo tasks share: autoreset, checks and batched infos."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode

from safe_acrobot.batch_env import BatchEnv

DEFAULT_LIMIT = 25.0
Infos = dict[str, np.ndarray]


def checked_limit(cost_limits: float | Sequence[float], cost_name: str) -> np.ndarray:
    """Return the limit of a task's one cost as an array of shape (1,)."""
    limits = np.array(cost_limits, float, ndmin=1)
    if limits.shape != (1,) or np.isnan(limits[0]):
        raise ValueError(f"cost_limits must be one number, for the cost {cost_name}; found {cost_limits!r}")
    return limits


def checked_actions(actions: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Return one action, or a batch of them, as an array of finite numbers of this shape."""
    subject = "an action" if len(shape) == 1 else "actions"
    try:
        array = np.asarray(actions)
    except ValueError:
        raise ValueError(
            f"{subject} must be numbers of shape {shape}; found rows of unequal length"
        ) from None
    if array.shape != shape or array.dtype.kind not in "fiu":
        raise ValueError(
            f"{subject} must be numbers of shape {shape}; found {array.dtype} of shape {array.shape}"
        )
    if not np.isfinite(array).all():
        owner = "the env" if len(shape) == 1 else f"env {np.argwhere(~np.isfinite(array))[0, 0]}"
        raise ValueError(f"{owner} got an action that is not finite: it holds NaN or infinity")
    return array


class MujocoVectorEnv(BatchEnv):
    """A subclass supplies the physics, through `_start`, `_advance`, `_observe` and `_draw`."""

    event_keys: tuple[str, ...] = ()  # keys of `info` that are present only in the steps where they are true

    def __init__(
        self,
        num_envs: int,
        max_episode_steps: int | None,
        autoreset_mode: AutoresetMode | str,
        num_threads: int | None,
    ) -> None:
        super().__init__(num_envs, max_episode_steps, autoreset_mode, num_threads)
        self._threads = int(min(num_threads or os.cpu_count() or 1, self.num_envs))
        self._ended = np.zeros(self.num_envs, bool)
        self._streams = self.np_random.spawn(self.num_envs)
        self._process = os.getpid()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _process=os.getpid())

    def _check_process(self) -> None:
        if self._threads > 1 and self._process != os.getpid():
            raise RuntimeError(
                "this batch was made before a fork, which leaves its threads behind: make it in the process "
                "that steps it, or with num_threads=1"
            )

    def _describe_as(self, env: Any) -> None:
        """Take the spaces, the metadata and the limits of a single env."""
        self.cost_limits = env.cost_limits
        self.cost_names = env.cost_names
        self.max_step_cost = env.max_step_cost
        self.render_mode = env.render_mode
        self._set_spaces(env.observation_space, env.action_space, env.metadata)

    def _start(self, envs: np.ndarray, options: dict[str, Any]) -> None:
        """Begin an episode in the envs with these indices, each drawing from its own of `_streams`."""
        raise NotImplementedError

    def _advance(self, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray, Infos]:
        """Step every env. Return the rewards, which envs terminated, and an array for each key of `info`."""
        raise NotImplementedError

    def state_dict(self) -> dict[str, Any]:
        streams = [stream.bit_generator.state for stream in self._streams]
        return super().state_dict() | {"ended": self._ended.copy(), "streams": streams}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        super().load_state_dict(saved)
        self._ended[:] = saved["ended"]
        for stream, state in zip(self._streams, saved["streams"], strict=True):
            stream.bit_generator.state = state

    def _seed(self, env: int, seed: int) -> None:
        self._streams[env] = np.random.default_rng(seed)

    def _restart(self, mask: np.ndarray, options: dict[str, Any]) -> None:
        self._check_process()
        self._start(np.flatnonzero(mask), options)
        self._elapsed[mask] = 0
        self._ended[mask] = False

    def step(self, actions: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        resetting = self._ended.copy()
        any_resetting = bool(resetting.any())
        self._check_ready(any_resetting and self._mode == AutoresetMode.DISABLED)
        self._check_process()
        rewards, terminated, values = self._advance(checked_actions(actions, self.action_space.shape or ()))
        self._elapsed += 1
        truncated = self._elapsed >= self._horizon
        if any_resetting:  # under NEXT_STEP, these envs spend the step on their reset
            self._restart(resetting, {})
            rewards[resetting] = 0
            terminated[resetting] = False
            truncated[resetting] = False
        ended = terminated | truncated
        self._ended = ended.copy()

        if self._mode == AutoresetMode.SAME_STEP and ended.any():
            infos = self._batched_infos(values, ~ended)
            infos |= {"final_obs": self._observe(), "_final_obs": ended}
            infos |= {"final_info": self._batched_infos(values, ended), "_final_info": ended.copy()}
            self._restart(ended, {})
        else:
            infos = self._batched_infos(values, ~resetting)
        if self.render_mode == "human":
            self._draw(0)
        return self._observe(), rewards, terminated, truncated, infos

    def _batched_infos(self, values: Infos, present: np.ndarray) -> dict[str, Any]:
        """Lay out the values of the envs that are `present` as Gymnasium does, with a mask for each key."""
        infos = {}
        for key, value in values.items():
            mask = present & value if key in self.event_keys else present.copy()
            if key not in self.event_keys or mask.any():
                infos[key] = value * mask
                infos[f"_{key}"] = mask
        return infos
