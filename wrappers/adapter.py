"""Any Gymnasium vector env as an SB3 VecEnv."""

import warnings
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, VectorEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from safe_acrobot.wrappers import gymnasium_vector
from safe_acrobot.wrappers.batches import Observations, copied, row
from safe_acrobot.wrappers.costs import RESET_STEP, info_of
from safe_acrobot.wrappers.lookup import env_attribute, wrapper_stack

FINAL_KEYS = ("final_obs", "_final_obs", "final_info", "_final_info")
AnyEnv = gym.Env | VectorEnv | VecEnv


class BatchStep(NamedTuple):
    """One step of every env, with those that ended already reset."""

    observations: Observations
    rewards: np.ndarray
    terminated: np.ndarray
    dones: np.ndarray
    infos: dict[str, Any]
    stepped: np.ndarray  # false where the env spent this step on a reset
    final_observations: Observations  # None unless an episode ended; read it with `row`


class VecEnvAdapter(VecEnv):
    """Gives a Gymnasium vector env, in any autoreset mode, SB3's interface.

    SB3 resets an env in the step that ends its episode. An env in `NEXT_STEP` mode that cannot reset part
    of its batch spends one idle step on each later reset instead. That step's `info` has "reset_step", and a
    warning says so.

    :param env: The vector env.
    """

    def __init__(self, env: VectorEnv) -> None:
        if not isinstance(env, VectorEnv):
            raise TypeError(f"VecEnvAdapter takes a gymnasium.vector.VectorEnv, not {type(env).__name__}")
        if isinstance(env, gym.wrappers.vector.DictInfoToList):  # this makes lists by itself
            env = env.env
        gymnasium_vector.check_batched_infos(env)
        self.env = env
        self._base_env = gymnasium_vector.base_vector_env(env)
        self._mode = gymnasium_vector.autoreset_mode(env)
        self.partial_reset = self._mode == AutoresetMode.DISABLED or (
            (isinstance(env.unwrapped, SyncVectorEnv | AsyncVectorEnv) or env.metadata.get("partial_reset"))
            and not any(
                isinstance(layer, gym.wrappers.vector.NormalizeObservation) for layer in wrapper_stack(env)
            )
        )
        self._all = np.ones(env.num_envs, bool)
        self._stepping = self._all
        super().__init__(env.num_envs, env.single_observation_space, env.single_action_space)

    def reset(self) -> Any:
        seeds: Any = self._seeds
        if seeds[0] is None or seeds == list(range(seeds[0], seeds[0] + self.num_envs)):
            seeds = seeds[0]  # every vector env takes one integer; not all take a list
        if len({repr(options) for options in self._options}) > 1:
            raise ValueError("a Gymnasium vector env takes the same reset options for all of its envs")
        observations, infos = self.env.reset(seed=seeds, options=dict(self._options[0]) or None)
        self.reset_infos = [info_of(infos, env) for env in range(self.num_envs)]
        self._reset_seeds()
        self._reset_options()
        self._stepping = self._all
        return copied(observations)

    def _note_resets(self, mask: np.ndarray, infos: dict[str, Any]) -> None:
        batched = {key: value for key, value in infos.items() if key not in FINAL_KEYS}
        has_any = any(batched.get(f"_{key}", mask)[mask].any() for key in batched if f"{key}"[:1] != "_")
        for env in np.flatnonzero(mask).tolist():
            self.reset_infos[env] = info_of(batched, env) if has_any else {}

    def reset_some(self, mask: np.ndarray) -> Observations:
        """Start new episodes in some envs, and return the observations of all.

        :param mask: Which envs. It must be all of them, unless `partial_reset` is true.
        """
        observations, infos = (
            gymnasium_vector.reset_some(self.env, mask) if self.partial_reset else self.env.reset()
        )
        self._note_resets(mask, infos)
        return copied(observations)

    def step_batch(self, actions: np.ndarray) -> BatchStep:
        """`step` without a Python loop over envs: the infos stay batched.

        :param actions: One for each env.
        """
        observations, rewards, terminated, truncated, infos = gymnasium_vector.step(
            self.env, self._base_env, actions
        )
        observations = copied(observations)
        dones = terminated | truncated
        final = None
        stepped = self._stepping
        self._stepping = self._all
        rewards = rewards.copy()
        if stepped is not self._all:
            self._note_resets(~stepped, infos)
        if b"\1" in dones.tobytes():  # several times quicker than any()
            final = observations
            terminated = terminated.copy()  # a reset may write over the env's arrays
            infos = copied(infos)
            if self._mode == AutoresetMode.SAME_STEP:
                final = infos["final_obs"]
                self._note_resets(dones, infos)
            elif self.partial_reset or dones.all():
                observations = self.reset_some(dones)
            else:
                self._stepping = ~dones
                warnings.warn(
                    f"{type(self.env).__name__} cannot reset part of its batch, so envs spend a step on "
                    "each reset, which is left out of their episodes. "
                    'Avoid it with gym.make_vec(..., vectorization_mode="sync") or SAME_STEP autoreset.',
                    stacklevel=1,
                )
        return BatchStep(observations, rewards, terminated, dones, infos, stepped, final)

    def infos_of(self, step: BatchStep) -> list[dict[str, Any]]:
        """A step's infos as SB3 wants them.

        :param step: What `step_batch` returned.
        """
        batched = {key: value for key, value in step.infos.items() if key not in FINAL_KEYS}
        infos = [info_of(batched, env) for env in range(self.num_envs)]
        for env in np.flatnonzero(step.dones).tolist():
            if "final_info" in step.infos:
                infos[env].update(info_of(step.infos["final_info"], env))
            infos[env]["terminal_observation"] = row(step.final_observations, env)
        for env in np.flatnonzero(~step.stepped).tolist():
            infos[env][RESET_STEP] = True
        for env, info in enumerate(infos):
            info["TimeLimit.truncated"] = bool(step.dones[env] and not step.terminated[env])
        return infos

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        step = self.step_batch(self._actions)
        return step.observations, step.rewards.astype(np.float32), step.dones, self.infos_of(step)

    def close(self) -> None:
        self.env.close()

    def get_images(self) -> Any:
        return self.env.render()

    def _owner(self, name: str) -> Any:
        """The layer of the vector env that has `name`, or None if only its sub-envs may."""
        return next((layer for layer in wrapper_stack(self.env) if hasattr(layer, name)), None)

    def has_attr(self, attr_name: str) -> bool:
        return self._owner(attr_name) is not None or env_attribute(self.env, attr_name) is not None

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        if (owner := self._owner(attr_name)) is not None:
            return [getattr(owner, attr_name) for _ in self._get_indices(indices)]
        return self.env_method("get_wrapper_attr", attr_name, indices=indices)

    def _whole_batch(self, indices: VecEnvIndices, name: str) -> None:
        if len(set(self._get_indices(indices))) != self.num_envs:
            raise ValueError(f"{name} of a {type(self.env).__name__} applies to all of its envs at once")

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        base = self.env.unwrapped
        owner = self._owner(attr_name)
        if owner is None and isinstance(base, SyncVectorEnv | AsyncVectorEnv):
            self.env_method("set_wrapper_attr", attr_name, value, indices=indices)
        else:
            self._whole_batch(indices, attr_name)
            setattr(owner or base, attr_name, value)

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        base = self.env.unwrapped
        chosen = list(self._get_indices(indices))
        if (owner := self._owner(method_name)) is not None:
            self._whole_batch(indices, method_name)
            return [getattr(owner, method_name)(*args, **kwargs)] * self.num_envs
        if isinstance(base, SyncVectorEnv):
            return [base.envs[env].get_wrapper_attr(method_name)(*args, **kwargs) for env in chosen]
        if not isinstance(base, AsyncVectorEnv):
            raise AttributeError(f"{type(base).__name__} has no {args[0] if args else method_name!r}")
        if method_name != "get_wrapper_attr":
            self._whole_batch(indices, method_name)
        elif not all(base.call("has_wrapper_attr", *args)):
            raise AttributeError(f"the envs have no {args[0]!r}")
        results = base.call(method_name, *args, **kwargs)
        return [results[env] for env in chosen]

    def env_is_wrapped(self, wrapper_class: type[gym.Wrapper], indices: VecEnvIndices = None) -> list[bool]:
        subenvs = getattr(self.env.unwrapped, "envs", None)
        return [
            subenvs is not None
            and any(isinstance(layer, wrapper_class) for layer in wrapper_stack(subenvs[env]))
            for env in self._get_indices(indices)
        ]
