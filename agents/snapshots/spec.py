"""Taking snapshots of an SB3 model: what all of them share, and the policy as it now stands."""

import copy
import inspect
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.noise import NormalActionNoise, OrnsteinUhlenbeckActionNoise
from stable_baselines3.common.policies import ActorCriticPolicy, BasePolicy
from stable_baselines3.common.preprocessing import is_image_space
from stable_baselines3.common.vec_env import VecTransposeImage

from safe_acrobot import compat
from safe_acrobot.agents import policies
from safe_acrobot.agents.networks.mlp import Mlp
from safe_acrobot.agents.snapshots.exploration import sde_steps
from safe_acrobot.agents.snapshots.member import Member, Normalization
from safe_acrobot.agents.snapshots.normalizers import (
    EnvStatistics,
    Moments,
    statistics_of,
    vec_normalizer,
)
from safe_acrobot.agents.storage.describe import describe, rebuild
from safe_acrobot.wrappers.lookup import wrapper_stack

NOT_FOR_ACTING = (
    "critic",
    "actor_target",
    "q_net_target",
    "quantile_net_target",
    "value_net",
    "lstm_critic",
    *policies.RANGE_BUFFERS,
)
KNOWN_NOISES = NormalActionNoise, OrnsteinUhlenbeckActionNoise
LIBRARIES = "stable_baselines3", "sb3_contrib", "safe_acrobot"
UNREGISTERED = "loose:"  # before the name of a tensor that is not in the state_dict


@dataclass
class PolicySpec:
    """Enough to build the members' network again. It shares nothing with the model."""

    observation_space: spaces.Space
    action_space: spaces.Space
    policy_class: type | None = None  # None for members on the fast path
    policy_kwargs: dict[str, Any] = field(default_factory=dict)
    env_statistics: EnvStatistics = field(default_factory=lambda: EnvStatistics({}))
    env_space: spaces.Space | None = None  # the env's own observations, before SB3 put channels first

    @classmethod
    def of(
        cls, model: BaseAlgorithm, normalizes: bool = True, moments: Moments | None = None
    ) -> "PolicySpec":
        """Describe a model's policy. `normalizes` is as in `snapshot`, and `moments` as in `EnvStatistics`."""
        env_space = model.observation_space if model.env else None
        for wrapper in wrapper_stack(model.env):
            if isinstance(wrapper, VecTransposeImage):
                env_space = wrapper.venv.observation_space
        if (
            env_space is not None
            and (normalizer := vec_normalizer(model.env))
            and _member_statistics(model, normalizes)
        ):
            env_space = _with_dtypes(env_space, list(wrapper_stack(normalizer))[1].observation_space)
        self = cls(
            observation_space=copy.deepcopy(model.observation_space),
            action_space=copy.deepcopy(model.action_space),
            env_space=copy.deepcopy(env_space),
        )
        for_env = {} if _member_statistics(model, normalizes) else statistics_of(vec_normalizer(model.env))
        self.env_statistics = EnvStatistics(for_env, moments)
        if _as_mlp(model) is None:
            arguments = {k: v for k, v in model.policy_kwargs.items() if not k.startswith("optimizer")}
            if model.use_sde:  # an on-policy algorithm passes this to its policy apart from the rest
                arguments["use_sde"] = True
            self.policy_class = type(policy_of(model))
            self.policy_kwargs = copy.deepcopy(arguments)
        return self

    def state_dict(self) -> dict[str, Any]:
        statistics = {
            "env_statistics": self.env_statistics.normalization,
            "env_moments": self.env_statistics.moments,
        }
        return describe({**vars(self), "env_statistics": None}) | statistics

    @classmethod
    def restored(cls, state: dict[str, Any], trusted: Sequence[Any]) -> "PolicySpec":
        statistics = EnvStatistics(state.pop("env_statistics"), state.pop("env_moments"))
        return cls(**rebuild(state, trusted), env_statistics=statistics)

    @property
    def takes_masks(self) -> bool:
        return self.policy_class is not None and takes_masks(self.policy_class)

    @property
    def is_recurrent(self) -> bool:
        return compat.is_recurrent(self.policy_class)

    def is_transposed(self, key: str | None) -> bool:
        """Whether SB3 moved the channels of this part of an observation. Format 1 does not say: most envs' are."""
        both: Any = self.observation_space, self.env_space
        for_model, from_env = (space if key is None or space is None else space[key] for space in both)
        if from_env is None or is_image_space(for_model):
            return is_image_space(for_model) and (from_env is None or from_env.shape != for_model.shape)
        return (
            is_image_space(from_env)
            and from_env.shape != for_model.shape == np.moveaxis(from_env.low, -1, 0).shape
        )

    def env_dtype(self, key: str | None) -> np.dtype:
        """That of this part of an observation, as the env gives it."""
        space: Any = self.observation_space if self.env_space is None else self.env_space
        return (space if key is None else space[key]).dtype

    def build(self, member: Member) -> Any:
        """The torch policy of a member that is not on the fast path."""
        assert self.policy_class is not None
        with torch.random.fork_rng(devices=[]):
            arguments = copy.deepcopy(self.policy_kwargs)  # they may hold a module, which the weights go into
            policy = self.policy_class(self.observation_space, self.action_space, lambda _: 0.0, **arguments)
        missing, unexpected = load_weights(policy, member.tensors or {})
        if unexpected or not all(name.startswith(NOT_FOR_ACTING) for name in missing):
            raise ValueError(f"the weights do not fit a {self.policy_class.__name__}")
        policy.set_training_mode(False)
        return policy


def _with_dtypes(space: Any, raw: Any) -> spaces.Space:
    """VecNormalize declares images as float32, but a member that does its work takes the `raw` ones."""
    if isinstance(space, spaces.Dict):
        return spaces.Dict([(key, _with_dtypes(part, raw[key])) for key, part in space.items()])
    return raw if raw.shape == space.shape else space


def takes_masks(policy: Any) -> bool:
    return "action_masks" in inspect.signature(policy.predict).parameters


def policy_of(model: BaseAlgorithm) -> Any:
    """Without what `torch.compile` puts around it."""
    return compat.uncompiled(model.policy)


def is_library_method(cls: type, name: str) -> bool:
    """Whether a class has SB3's own method of this name, or this package's, and not a user's override."""
    return getattr(cls, name).__module__.partition(".")[0] in LIBRARIES if hasattr(cls, name) else True


def _unregistered_tensors(policy: BasePolicy) -> dict[str, tuple[torch.nn.Module, str]]:
    """The owner and attribute of each tensor that the state_dict leaves out, such as a fixed random projection."""
    saved = policy.state_dict().keys()
    found = {}
    for prefix, module in policy.named_modules(remove_duplicate=False):
        attributes = {**vars(module), **dict(module.named_buffers(recurse=False))}
        for attribute, value in attributes.items():
            name = f"{prefix}.{attribute}".lstrip(".")
            if isinstance(value, torch.Tensor) and name not in saved and not value.requires_grad:
                found[name.replace(compat.COMPILED_PREFIX, "")] = module, attribute
    return found


def acting_weights(policy: BasePolicy) -> dict[str, torch.Tensor]:
    """Copies of all the tensors that the policy's actions depend on."""
    weights = {name.replace(compat.COMPILED_PREFIX, ""): value for name, value in policy.state_dict().items()}
    weights |= {UNREGISTERED + name: getattr(*place) for name, place in _unregistered_tensors(policy).items()}
    return {
        name: value.detach().cpu().clone()
        for name, value in weights.items()
        if not name.removeprefix(UNREGISTERED).startswith(NOT_FOR_ACTING)
    }


def load_weights(policy: BasePolicy, weights: dict[str, torch.Tensor]) -> tuple[list[str], list[str]]:
    """The reverse of `acting_weights`. Returns the names that are missing, and those that are unexpected."""
    for name, (module, attribute) in _unregistered_tensors(policy).items():
        if UNREGISTERED + name in weights:
            setattr(
                module, attribute, weights[UNREGISTERED + name].clone().to(getattr(module, attribute).device)
            )
    return policy.load_state_dict(
        {k: v for k, v in weights.items() if not k.startswith(UNREGISTERED)}, strict=False
    )


def _as_mlp(model: BaseAlgorithm) -> Mlp | None:
    policy = policy_of(model)
    known = type(policy) in (ActorCriticPolicy, policies.MlpPolicy) and not policy.use_sde
    if not known or isinstance(model.action_space, spaces.MultiBinary):
        return None
    modules = policies.actor_modules(policy)
    if isinstance(model.observation_space, spaces.Discrete) and model.observation_space.start:
        return None
    return policies.as_mlp(policy, modules, policies.flattened(policies.parameters_of(modules)))


def _member_statistics(model: BaseAlgorithm, normalizes: bool) -> Normalization:
    """Those of the model's VecNormalize, if a member can apply them by itself."""
    statistics = statistics_of(vec_normalizer(model.env)) if normalizes else {}
    space = model.observation_space
    parts: Any = space.spaces if isinstance(space, spaces.Dict) else {None: space}
    fits = all(key in parts and mean.shape == parts[key].shape for key, (mean, _, _) in statistics.items())
    return statistics if fits else {}


def action_noise_of(model: BaseAlgorithm) -> Any:
    """The noise that an off-policy algorithm adds to the action of one env, or None."""
    return getattr(model.action_noise, "base_noise", model.action_noise)


def snapshot(model: BaseAlgorithm, normalizes: bool = True) -> Member:
    """The model's policy as it now acts in training.

    :param normalizes: Whether the member takes over VecNormalize's work. It cannot if a wrapper outside that
        changes the observations again.
    """
    normalization = _member_statistics(model, normalizes)
    if (network := _as_mlp(model)) is not None:
        log_std = policies.flattened([getattr(model.policy, "log_std", torch.zeros(0))])
        return Member(normalization=normalization, mlp=network.state_dict(), log_std=log_std)
    member = Member(
        normalization=normalization,
        tensors=acting_weights(policy_of(model)),
        epsilon=float(getattr(model, "exploration_rate", 0.0)),
        noise_steps=sde_steps(model),
    )
    noise = action_noise_of(model)
    if isinstance(noise, KNOWN_NOISES):
        member = replace(member, noise=compat.noise_mean_and_std(noise))
    if isinstance(noise, OrnsteinUhlenbeckActionNoise):
        first = np.array(0.0 if noise.initial_noise is None else noise.initial_noise, float, ndmin=1)
        member = replace(member, noise_process=(*compat.noise_theta_and_dt(noise), first))
    return member
