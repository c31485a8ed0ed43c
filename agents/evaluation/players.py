"""The two kinds of policy that can play in an arena: an output policy, and anything with SB3's `predict`."""

import contextlib
import copy
from collections.abc import Iterator
from typing import Any

import numpy as np
from stable_baselines3.common.utils import set_random_seed
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

from safe_acrobot.agents.output_policy import OutputPolicy
from safe_acrobot.agents.output_policy.blueprint import takes_masks
from safe_acrobot.agents.storage.checkpoints import random_state, set_random_state
from safe_acrobot.wrappers.lookup import env_attribute


def _masks(env: VecEnv, wanted: bool) -> np.ndarray | None:
    return np.stack(env.env_method("action_masks")) if wanted else None


class MemberPlayer:
    """It acts through `OutputPolicy.act`, as `predict` does."""

    def __init__(self, policy: OutputPolicy, deterministic: bool) -> None:
        self.policy, self.deterministic = policy, deterministic or policy.deterministic

    def normalizer_settings(self, wrapper: VecNormalize | None) -> dict[str, Any]:
        """What the env's VecNormalize must be set to."""
        if (statistics := self.policy.blueprint.env_statistics) is None:
            return {"norm_obs": False} if self.policy.members[0].normalization else {}
        if wrapper is None or not wrapper.norm_obs:
            raise ValueError(
                "this policy was trained with a wrapper outside VecNormalize that reshapes observations: "
                "give it the same stack of wrappers"
            )
        return statistics.settings_for(copy.deepcopy(wrapper.obs_rms))

    @contextlib.contextmanager
    def playing(self, env: VecEnv, rng: np.random.Generator) -> Iterator[None]:
        self._env, self._rng, self._masked = env, rng, self.policy.blueprint.needs_masks
        self._memory: tuple[np.ndarray, ...] = ()
        yield

    def act(self, observations: Any, drawn: np.ndarray, starts: np.ndarray) -> np.ndarray:
        batch, masks = self.policy.batched(observations), _masks(self._env, self._masked)
        actions, self._memory = self.policy.act(
            batch, drawn, self._memory, starts, self.deterministic, masks, self._rng
        )
        return actions


class ModelPlayer:
    def __init__(self, model: Any, deterministic: bool) -> None:
        self.model, self.deterministic = model, deterministic

    def normalizer_settings(self, wrapper: VecNormalize | None) -> dict[str, Any]:
        """A model that has its own VecNormalize sees observations by those statistics."""
        own = getattr(self.model, "_vec_normalize_env", None)
        both = isinstance(own, VecNormalize) and own.norm_obs and wrapper is not None and wrapper.norm_obs
        return {"obs_rms": own.obs_rms} if both else {}  # type: ignore[union-attr]

    @contextlib.contextmanager
    def playing(self, env: VecEnv, rng: np.random.Generator) -> Iterator[None]:
        self._env, self._state = env, None
        self._masked = takes_masks(self.model) and env_attribute(env, "action_masks") is not None
        before = random_state()  # the model samples from the global generators, which training shares
        set_random_seed(int(rng.integers(2**31)))
        try:
            yield
        finally:
            set_random_state(before)

    def act(self, observations: Any, drawn: np.ndarray, starts: np.ndarray) -> np.ndarray:
        masks = {"action_masks": _masks(self._env, True)} if self._masked else {}
        actions, self._state = self.model.predict(
            observations, state=self._state, episode_start=starts, deterministic=self.deterministic, **masks
        )
        return np.asarray(actions)


Player = MemberPlayer | ModelPlayer
