"""Freezing an SB3 model: what all of its members share, and a member as it now stands."""

import copy
import inspect
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.preprocessing import is_image_space
from stable_baselines3.common.vec_env import VecTransposeImage

from safe_acrobot.agents import policies
from safe_acrobot.agents.networks.mlp import Mlp
from safe_acrobot.agents.output_policy.member import Member, Normalization
from safe_acrobot.agents.storage.describe import describe, rebuild
from safe_acrobot.wrappers.lookup import layers

NOT_FOR_ACTING = ("critic", "actor_target", "q_net_target", "quantile_net_target", "value_net", "lstm_critic")
WHOLE_EPISODE = 2**31  # steps


def set_statistics(held: Any, normalization: Normalization, epsilon: float) -> None:
    """Into a VecNormalize's `obs_rms`."""
    for key, (mean, deviation, _) in normalization.items():
        rms = held if key is None else held[key]
        rms.mean, rms.var = np.array(mean, float), np.square(np.array(deviation, float)) - epsilon


@dataclass(frozen=True)
class EnvStatistics:
    """Those of a VecNormalize that must stay in the env, since a wrapper outside it reshapes its output."""

    normalization: Normalization

    def settings_for(self, held: Any) -> dict[str, Any]:
        """The attributes that give a VecNormalize these statistics. `held` is overwritten."""
        set_statistics(held, self.normalization, 0.0)
        return {"obs_rms": held, "epsilon": 0.0, "clip_obs": next(iter(self.normalization.values()))[2]}


@dataclass
class Blueprint:
    """Enough to build the members' network again. It shares nothing with the model."""

    observation_space: spaces.Space
    action_space: spaces.Space
    policy_class: type | None = None  # None for members on the fast path
    policy_kwargs: dict[str, Any] = field(default_factory=dict)
    env_statistics: EnvStatistics | None = None
    env_space: spaces.Space | None = None  # the env's own observations, before SB3 put channels first

    @classmethod
    def of(cls, model: BaseAlgorithm) -> "Blueprint":
        turned = [layer.venv for layer in layers(model.env) if isinstance(layer, VecTransposeImage)]
        own = turned[-1].observation_space if turned else model.observation_space if model.env else None
        self = cls(
            *copy.deepcopy((model.observation_space, model.action_space)), env_space=copy.deepcopy(own)
        )
        if (statistics := _statistics(model)) and not _fits(statistics, model.observation_space):
            self.env_statistics = EnvStatistics(statistics)
        if _fast_form(model) is None:
            arguments = {k: v for k, v in model.policy_kwargs.items() if not k.startswith("optimizer")}
            if model.use_sde:  # an on-policy algorithm passes this to its policy apart from the rest
                arguments["use_sde"] = True
            self.policy_class, self.policy_kwargs = type(policy_of(model)), copy.deepcopy(arguments)
        return self

    def state_dict(self) -> dict[str, Any]:
        statistics = self.env_statistics and self.env_statistics.normalization
        return {**describe({**vars(self), "env_statistics": None}), "env_statistics": statistics}

    @classmethod
    def restored(cls, state: dict[str, Any], trusted: Any) -> "Blueprint":
        statistics = state.pop("env_statistics", None)
        return cls(**rebuild(state, trusted), env_statistics=statistics and EnvStatistics(statistics))

    @property
    def needs_masks(self) -> bool:
        return self.policy_class is not None and takes_masks(self.policy_class)

    def turns(self, key: str | None) -> bool:
        """Whether SB3 moved the channels of this part of an observation. Format 1 does not say: most envs' are."""
        both: Any = self.observation_space, self.env_space
        seen, own = (space if key is None or space is None else space[key] for space in both)
        return is_image_space(seen) and (own is None or own.shape != seen.shape)

    def build(self, member: Member) -> Any:
        """The torch policy of a member that is not on the fast path."""
        assert self.policy_class is not None
        with torch.random.fork_rng(devices=[]):
            arguments = copy.deepcopy(self.policy_kwargs)  # they may hold a module, which the weights go into
            policy = self.policy_class(self.observation_space, self.action_space, lambda _: 0.0, **arguments)
        missing, unexpected = policy.load_state_dict(member.weights, strict=False)
        if unexpected or not all(name.startswith(NOT_FOR_ACTING) for name in missing):
            raise ValueError(f"the weights do not fit a {self.policy_class.__name__}")
        policy.set_training_mode(False)
        return policy


def takes_masks(policy: Any) -> bool:
    return "action_masks" in inspect.signature(policy.predict).parameters


def policy_of(model: BaseAlgorithm) -> Any:
    """Without what `torch.compile` puts around it."""
    return getattr(model.policy, "_orig_mod", model.policy)


def acting_weights(policy: Any) -> dict[str, torch.Tensor]:
    weights = {name.replace("_orig_mod.", ""): value for name, value in policy.state_dict().items()}
    return {k: v.detach().cpu().clone() for k, v in weights.items() if not k.startswith(NOT_FOR_ACTING)}


def _fast_form(model: BaseAlgorithm) -> Mlp | None:
    policy = policy_of(model)
    known = type(policy) in (ActorCriticPolicy, policies.MlpPolicy) and not policy.use_sde
    if not known or isinstance(model.action_space, spaces.MultiBinary):
        return None
    modules = policies.actor_modules(policy)
    return policies.as_mlp(policy, modules, policies.flattened(policies.parameters_of(modules)))


def _statistics(model: BaseAlgorithm) -> Normalization:
    wrapper = model.get_vec_normalize_env()
    if wrapper is None or not wrapper.norm_obs:
        return {}
    held: Any = wrapper.obs_rms if isinstance(wrapper.obs_rms, dict) else {None: wrapper.obs_rms}
    return {
        key: (rms.mean.copy(), np.sqrt(rms.var + wrapper.epsilon), wrapper.clip_obs)
        for key, rms in held.items()
    }


def _fits(statistics: Normalization, seen: Any) -> bool:
    parts: Any = seen.spaces if isinstance(seen, spaces.Dict) else {None: seen}
    return all(key in parts and mean.shape == parts[key].shape for key, (mean, _, _) in statistics.items())


def _noise_steps(model: Any) -> int:
    """SB3 draws gSDE's noise afresh at each rollout, and every `sde_sample_freq` steps within one."""
    if not model.use_sde:
        return 0
    if (frequency := getattr(model, "train_freq", None)) is None:
        rollout = model.n_steps
    else:
        rollout = frequency.frequency if frequency.unit.value == "step" else WHOLE_EPISODE
    return int(min(model.sde_sample_freq, rollout) if model.sde_sample_freq > 0 else rollout)


def snapshot(model: BaseAlgorithm) -> Member:
    """The model's policy as it now acts in training."""
    statistics = _statistics(model)
    normalization = statistics if _fits(statistics, model.observation_space) else {}
    if (network := _fast_form(model)) is not None:
        log_std = policies.flattened([getattr(model.policy, "log_std", torch.zeros(0))])
        return Member(normalization=normalization, mlp=network.state_dict(), extra=log_std)
    noise = getattr(model.action_noise, "base_noise", model.action_noise)
    return Member(
        normalization=normalization,
        weights=acting_weights(policy_of(model)),
        epsilon=float(getattr(model, "exploration_rate", 0.0)),
        noise=(np.array(noise._mu), np.array(noise._sigma)) if isinstance(noise, NormalActionNoise) else None,
        noise_steps=_noise_steps(model),
    )
