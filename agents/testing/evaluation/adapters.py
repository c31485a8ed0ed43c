"""The two kinds of policy that can be tested: an output policy, and anything with SB3's `predict`."""

import contextlib
import pickle
import random
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import VecEnv

from safe_acrobot.agents.policy.mixture import OutputPolicy
from safe_acrobot.agents.policy.snapshots import exploration, families
from safe_acrobot.agents.policy.snapshots.member import Member
from safe_acrobot.agents.policy.snapshots.normalizers import (
    EnvStatistics,
    gymnasium_moments,
    prepared_for_test,
    statistics_of,
    vec_normalizer,
)
from safe_acrobot.agents.policy.snapshots.spec import takes_masks
from safe_acrobot.agents.report import LimitWarning
from safe_acrobot.wrappers.batches import Observations, row
from safe_acrobot.wrappers.lookup import has_env_attribute


class PolicyAdapter:
    """Chooses the actions of a test. `masks` are those of the latest step, if the policy takes any."""

    masks: np.ndarray | None = None
    deterministic: bool

    def playing(self, env: VecEnv, rng: np.random.Generator) -> contextlib.AbstractContextManager[None]:
        """The context in which `act` is called. It sets the env up to give this policy its observations."""
        raise NotImplementedError

    def act(self, observations: Observations, members: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """Return an action for each env, given its member of the mixture and whether its episode is new."""
        raise NotImplementedError


def _read_masks(env: VecEnv) -> np.ndarray:
    return np.stack(env.env_method("action_masks")).astype(bool).reshape(env.num_envs, -1)


class MixtureAdapter(PolicyAdapter):
    """It acts through `OutputPolicy.act`, as `predict` does."""

    def __init__(self, policy: OutputPolicy, deterministic: bool = False) -> None:
        self.policy = policy
        self.deterministic = deterministic or policy.deterministic

    @contextlib.contextmanager
    def playing(self, env: VecEnv, rng: np.random.Generator) -> Iterator[None]:
        policy = self.policy
        if policy.needs_masks and not has_env_attribute(env, "action_masks"):
            raise ValueError(
                "this policy was trained with action masks, but the env has no action_masks method"
            )
        statistics = policy.spec.env_statistics
        raw = bool(policy.members[0].normalization)
        if vec_normalizer(env) and not raw and not statistics.normalization:
            _warn_of_normalizer("was trained without VecNormalize, but this env normalises its observations")
        self._env = env
        self._rng = rng
        self._memory: np.ndarray | None = None
        with prepared_for_test(env, statistics, raw):
            yield

    def act(self, observations: Observations, members: np.ndarray, starts: np.ndarray) -> np.ndarray:
        if self.policy.needs_masks:
            self.masks = _read_masks(self._env)
        actions, self._memory = self.policy.act(
            self.policy.batched(observations),
            members,
            self._memory,
            starts,
            self.deterministic,
            self.masks,
            self._rng,
        )
        return actions


def _warn_of_normalizer(mismatch: str) -> None:
    warnings.warn(
        f"the policy {mismatch}. The report is about what it does on these observations: give the env the "
        "wrappers that it had in training.",
        LimitWarning,
        stacklevel=2,
    )


class ModelAdapter(PolicyAdapter):
    """Plays a model's own `predict`, but never lets two envs share a random draw.

    A policy of another kind that draws none gets whole batches, since it may keep a state for each env by itself.
    """

    def __init__(self, model: Any, deterministic: bool) -> None:
        self.model = model
        self.deterministic = deterministic
        is_sb3 = isinstance(model, BaseAlgorithm)
        self._is_known = is_sb3 and not families.overrides(type(model), "predict")
        self._epsilon = (
            getattr(model, "exploration_rate", 0.0) if self._is_known and not deterministic else 0.0
        )
        self._sde_steps = exploration.sde_steps(model) if is_sb3 and not deterministic else 0

    def _statistics(self, env: VecEnv) -> EnvStatistics:
        """Those of the model's own env, for the wrappers that this env has too."""
        training_env = self.model.env if isinstance(self.model, BaseAlgorithm) else None
        normalization = statistics_of(vec_normalizer(training_env))
        moments = gymnasium_moments(training_env)
        if normalization and vec_normalizer(env) is None:
            _warn_of_normalizer(
                "was trained under VecNormalize, but this env does not normalise its observations"
            )
            normalization = {}
        if moments is not None and gymnasium_moments(env) is None:
            _warn_of_normalizer("was trained under NormalizeObservation, but this env does not normalise")
            moments = None
        return EnvStatistics(normalization, moments)

    @contextlib.contextmanager
    def playing(self, env: VecEnv, rng: np.random.Generator) -> Iterator[None]:
        self._env = env
        self.masks = None
        self._masked = takes_masks(self.model) and has_env_attribute(env, "action_masks")
        self._state: Any = None
        self._states_by_env: list[Any] = []
        self._first_step = True
        with contextlib.ExitStack() as stack:
            stack.enter_context(prepared_for_test(env, self._statistics(env), raw=False))
            if self._sde_steps:
                sizes = exploration.memory_sizes(self.model.policy, Member(noise_steps=self._sde_steps))
                self._memory = {name: torch.zeros(env.num_envs, size) for name, size in sizes.items()}
                distribution = exploration.sde_owner(self.model.policy).action_dist
                stack.callback(vars(distribution).update, dict(vars(distribution)))
            if isinstance(self.model, BaseAlgorithm):  # DQN's own predict explores with this generator
                generator = self.model.action_space.np_random.bit_generator
                stack.callback(setattr, generator, "state", generator.state)
                generator.state = type(generator)(rng.integers(2**63)).state
            yield

    def act(self, observations: Any, members: np.ndarray, starts: np.ndarray) -> np.ndarray:
        if self._masked:
            self.masks = _read_masks(self._env)
        if self._sde_steps:
            for tensor in self._memory.values():
                tensor[torch.tensor(starts)] = 0
            exploration.hold_sde_noise(self.model.policy, self._sde_steps, self._memory)
        if self._states_by_env:
            return self._act_env_by_env(observations, starts)
        in_doubt = self._first_step and not self._is_known and not self._sde_steps and len(starts) > 1
        self._first_step = False
        generators = _generator_states(self.model) if in_doubt else None
        actions, self._state = self._predict(observations, self._state, starts, self.masks)
        if in_doubt and generators != _generator_states(self.model):
            # It draws random numbers in a way that is unknown here, perhaps one for the whole batch.
            self._states_by_env = [None] * len(starts)
            return self._act_env_by_env(observations, starts)
        if self._epsilon:
            return exploration.epsilon_greedy(
                torch.tensor(actions), self._epsilon, int(self.model.action_space.n)
            ).numpy()
        return actions

    def _act_env_by_env(self, observations: Observations, starts: np.ndarray) -> np.ndarray:
        actions = []
        for env, state in enumerate(self._states_by_env):
            one = np.array([env])
            masks = None if self.masks is None else self.masks[one]
            action, self._states_by_env[env] = self._predict(
                row(observations, one), state, starts[one], masks
            )
            actions.append(action)
        return np.concatenate(actions)

    def _predict(
        self, observations: Observations, state: Any, starts: np.ndarray, masks: np.ndarray | None
    ) -> tuple[np.ndarray, Any]:
        masking: dict[str, Any] = {} if masks is None else {"action_masks": masks}
        deterministic = self.deterministic or bool(self._epsilon)
        actions, state = self.model.predict(
            observations, state=state, episode_start=starts, deterministic=deterministic, **masking
        )
        return np.asarray(actions), state


def _generator_states(model: object) -> list[Any]:
    """Those of the global generators and of any among the model's attributes, in a form that can be compared."""
    states: list[Any] = [
        random.getstate(),
        torch.get_rng_state().tolist(),
        pickle.dumps(np.random.get_state()),
    ]
    for value in getattr(model, "__dict__", {}).values():
        if isinstance(value, np.random.Generator | np.random.RandomState | random.Random):
            states.append(pickle.dumps(value))
    return states
