"""The running statistics by which wrappers normalise observations: reading them, and putting them back."""

import contextlib
import copy
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.wrappers.utils import RunningMeanStd
from stable_baselines3.common.vec_env import VecNormalize

from safe_acrobot.agents.policy.snapshots.member import Normalization
from safe_acrobot.wrappers.adapter import AnyEnv
from safe_acrobot.wrappers.batches import Observations
from safe_acrobot.wrappers.lookup import get_in_each_env, set_in_each_env, wrapper_stack

Moments = tuple[np.ndarray, np.ndarray]  # a mean and a variance
FROZEN_COUNT = 1e30  # statistics of this many samples are moved by no more
GYMNASIUM_NORMALIZER_WARNING = (
    "the policy depends on the running statistics of Gymnasium's NormalizeObservation wrapper, and a new env "
    "starts without them. Call policy.prepare_env(env) on the env that you deploy in, or train under SB3's "
    "VecNormalize, whose statistics the policy applies by itself."
)


def vec_normalizer(env: Any) -> VecNormalize | None:
    """The env's VecNormalize, if it has one that normalises observations."""
    return next(
        (layer for layer in wrapper_stack(env) if isinstance(layer, VecNormalize) and layer.norm_obs), None
    )


def statistics_of(wrapper: VecNormalize | None) -> Normalization:
    if wrapper is None:
        return {}
    held: Any = wrapper.obs_rms if isinstance(wrapper.obs_rms, dict) else {None: wrapper.obs_rms}
    return {
        key: (rms.mean.copy(), np.sqrt(rms.var + wrapper.epsilon), wrapper.clip_obs)
        for key, rms in held.items()
    }


def frozen_settings(wrapper: VecNormalize, normalization: Normalization) -> dict[str, Any]:
    """The attributes that give a VecNormalize these statistics, and stop it from updating them."""
    held: Any = copy.deepcopy(wrapper.obs_rms)
    if set(normalization) != (set(held) if isinstance(held, dict) else {None}):
        raise ValueError("its VecNormalize normalises other keys than the one in training did")
    for key, (mean, std, _) in normalization.items():
        rms = held if key is None else held[key]
        rms.mean = np.array(mean, float)
        rms.var = np.square(np.array(std, float)) - wrapper.epsilon
    return {"obs_rms": held, "clip_obs": next(iter(normalization.values()))[2], "training": False}


def is_last_step(wrapper: VecNormalize | None, observations: Observations) -> bool:
    """Whether the latest `observations` are the wrapper's own output, which no wrapper outside it has changed."""
    if wrapper is None:
        return True
    normalized_here = wrapper.normalize_obs(wrapper.get_original_obs())
    if not isinstance(normalized_here, dict):
        return not isinstance(observations, dict) and np.array_equal(
            normalized_here, observations, equal_nan=True
        )
    keys = wrapper.norm_obs_keys or ()
    return isinstance(observations, dict) and all(
        np.array_equal(normalized_here[key], observations.get(key, ())) for key in keys
    )


def _gymnasium_statistics(env: AnyEnv) -> list[RunningMeanStd]:
    """Those of Gymnasium's NormalizeObservation: one for a vector wrapper, or else one for each env."""
    for layer in wrapper_stack(env):
        if isinstance(layer, gym.wrappers.vector.NormalizeObservation):
            return [layer.obs_rms]
    return [found for found in get_in_each_env(env, "obs_rms") if isinstance(found, RunningMeanStd)]


def _set_gymnasium_statistics(env: AnyEnv, statistics: list[RunningMeanStd]) -> None:
    for layer in wrapper_stack(env):
        if isinstance(layer, gym.wrappers.vector.NormalizeObservation):
            layer.obs_rms = statistics[0]
            return
    set_in_each_env(env, "obs_rms", statistics)


def learns_statistics(env: AnyEnv) -> bool:
    """Whether the env has a NormalizeObservation that this package has not frozen."""
    return any(rms.count < FROZEN_COUNT for rms in _gymnasium_statistics(env))


def gymnasium_moments(env: Any) -> Moments | None:
    """The mean and variance in the env's NormalizeObservation wrappers, averaged. None if it has none."""
    if not (statistics := _gymnasium_statistics(env)):
        return None
    return np.mean([rms.mean for rms in statistics], 0), np.mean([rms.var for rms in statistics], 0)


@dataclass(frozen=True)
class EnvStatistics:
    """The statistics that a policy cannot apply by itself, so that the env must.

    :param normalization: Those of a VecNormalize whose output another wrapper changes.
    :param moments: The mean and variance of Gymnasium's NormalizeObservation.
    """

    normalization: Normalization
    moments: Moments | None = None

    def __bool__(self) -> bool:
        return bool(self.normalization) or self.moments is not None

    def apply_to(self, env: AnyEnv) -> None:
        """Give the env's wrappers these statistics, frozen."""
        if self.normalization:
            if (wrapper := vec_normalizer(env)) is None:
                raise ValueError(
                    "this policy was trained with a wrapper outside VecNormalize that changes observations: "
                    "give it the same stack of wrappers"
                )
            vars(wrapper).update(frozen_settings(wrapper, self.normalization))
        if self.moments is not None:
            if not (count := len(_gymnasium_statistics(env))):
                raise ValueError(
                    "this policy was trained on observations normalised by Gymnasium's NormalizeObservation, "
                    "and this env has no such wrapper: give it the same stack of wrappers"
                )
            frozen = RunningMeanStd(FROZEN_COUNT)
            frozen.mean = np.array(self.moments[0], float)
            frozen.var = np.array(self.moments[1], float)
            _set_gymnasium_statistics(env, [copy.deepcopy(frozen) for _ in range(count)])


@contextlib.contextmanager
def prepared_for_test(env: AnyEnv, statistics: EnvStatistics, raw: bool) -> Iterator[None]:
    """While a policy is tested, the env gives it the observations that it gets in use, and learns no statistics.

    :param env: An SB3 VecEnv. It is as it was afterwards.
    :param statistics: Those that the env must apply.
    :param raw: Whether the policy normalises observations by itself, so that a VecNormalize must not.
    """
    wrappers = [layer for layer in wrapper_stack(env) if isinstance(layer, VecNormalize)]
    saved = [dict(vars(wrapper)) for wrapper in wrappers]
    saved_moments = _gymnasium_statistics(env) if statistics.moments is not None else []
    try:
        statistics.apply_to(env)
        if raw and (outermost := vec_normalizer(env)) is not None:
            outermost.norm_obs = False
        for wrapper in wrappers:
            wrapper.training = False
        yield
    finally:
        for wrapper, attributes in zip(wrappers, saved, strict=True):
            vars(wrapper).update({key: attributes[key] for key in attributes.keys() & _CHANGED_FOR_TEST})
        if saved_moments:
            _set_gymnasium_statistics(env, saved_moments)


_CHANGED_FOR_TEST = {"obs_rms", "clip_obs", "training", "norm_obs"}
