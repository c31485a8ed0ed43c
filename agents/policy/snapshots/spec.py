"""Taking snapshots of an SB3 model: what all of them share, and the policy as it now stands."""

import copy
import functools
import inspect
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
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
from safe_acrobot.agents.policy.snapshots import families
from safe_acrobot.agents.policy.snapshots.exploration import sde_steps
from safe_acrobot.agents.policy.snapshots.member import Member, Normalization
from safe_acrobot.agents.policy.snapshots.normalizers import (
    EnvStatistics,
    Moments,
    statistics_of,
    vec_normalizer,
)
from safe_acrobot.agents.storage import migrations
from safe_acrobot.agents.storage.describe import describe, rebuild
from safe_acrobot.wrappers.lookup import wrapper_stack

KNOWN_NOISES = NormalActionNoise, OrnsteinUhlenbeckActionNoise
UNREGISTERED = "loose:"  # before the name of a tensor that is not in the state_dict


@dataclass
class PolicySpec:
    """Enough to build the members' network again. It shares nothing with the model."""

    observation_space: spaces.Space
    action_space: spaces.Space
    policy_class: type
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
        for_env = {} if _member_statistics(model, normalizes) else statistics_of(vec_normalizer(model.env))
        shared: Any = copy.deepcopy((model.observation_space, model.action_space, *_constructor_of(model)))
        return cls(*shared, EnvStatistics(for_env, moments), copy.deepcopy(env_space))  # type: ignore[call-arg]

    def state_dict(self) -> dict[str, Any]:
        statistics = {
            "env_statistics": self.env_statistics.normalization,
            "env_moments": self.env_statistics.moments,
        }
        plain = {each.name: getattr(self, each.name) for each in fields(self)}
        return describe(plain | {"env_statistics": None}) | statistics

    @classmethod
    def restored(cls, state: dict[str, Any], trusted: Sequence[Any]) -> "PolicySpec":
        statistics = EnvStatistics(state.pop("env_statistics"), state.pop("env_moments"))
        return cls(**rebuild(state, trusted), env_statistics=statistics)

    @functools.cached_property
    def takes_masks(self) -> bool:
        return takes_masks(self.policy_class)

    @functools.cached_property
    def action_dtype(self) -> np.dtype:
        """SB3 trains on a Box of integers with fractional actions, so those are what it must get."""
        dtype = np.dtype(self.action_space.dtype)
        return (
            np.dtype(np.float32) if isinstance(self.action_space, spaces.Box) and dtype.kind != "f" else dtype
        )

    @functools.cached_property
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

    def _new_policy(self) -> Any:
        arguments = copy.deepcopy(self.policy_kwargs)  # they may hold a module, which the weights go into
        if self.policy_class is ActorCriticPolicy:  # a process's first optimiser takes a second to import
            arguments |= {"optimizer_class": _no_optimizer, "ortho_init": False}
        with torch.random.fork_rng(devices=[]):
            policy = self.policy_class(self.observation_space, self.action_space, lambda _: 0.0, **arguments)
        policy.set_training_mode(False)
        return policy

    @functools.cached_property
    def template(self) -> Any:
        """A policy with the members' layers, and none of their weights."""
        return self._new_policy()

    def build(self, member: Member) -> Any:
        """A member's torch policy."""
        policy = self._new_policy()
        missing, unexpected = load_weights(policy, member.tensors)
        optional = *families.training_only(self.policy_class), *migrations.NEVER_STORED
        if unexpected or not all(name.startswith((*optional, *policies.RANGE_BUFFERS)) for name in missing):
            raise ValueError(f"the weights do not fit a {self.policy_class.__name__}")
        return policy


def _no_optimizer(*_: Any, **__: Any) -> None:
    return None


def _constructor_of(model: BaseAlgorithm) -> tuple[type, dict[str, Any]]:
    """The class and the arguments of the model's policy. A plain actor's come from its layers, and have no critic."""
    policy = policy_of(model)
    if (mlp := plain_mlp(policy)) is not None:
        activation = next(kind for kind, code in policies.ACTIVATIONS.items() if code == mlp.activation)
        arguments = {"net_arch": {"pi": mlp.sizes[1:-1], "vf": []}, "activation_fn": activation}
        extractor = type(policy.pi_features_extractor)
        return ActorCriticPolicy, arguments | {"features_extractor_class": extractor}
    arguments = {
        name: value for name, value in model.policy_kwargs.items() if not name.startswith("optimizer")
    }
    # An on-policy algorithm passes this to its policy apart from the rest.
    return type(policy), arguments | ({"use_sde": True} if model.use_sde else {})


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
    left_out = families.training_only(type(policy))
    weights = {name.replace(compat.COMPILED_PREFIX, ""): value for name, value in policy.state_dict().items()}
    weights |= {UNREGISTERED + name: getattr(*place) for name, place in _unregistered_tensors(policy).items()}
    return {
        name: value.detach().cpu().clone()
        for name, value in weights.items()
        if not name.removeprefix(UNREGISTERED).startswith(left_out)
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


def plain_mlp(policy: Any) -> Mlp | None:
    """The compiled form of an actor-critic's actor, if it has one."""
    if type(policy) not in (ActorCriticPolicy, policies.MlpPolicy) or policy.use_sde:
        return None
    if isinstance(policy.action_space, spaces.MultiBinary) or np.any(
        getattr(policy.observation_space, "start", 0)
    ):
        return None
    modules = policies.actor_modules(policy)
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
    member = Member(
        normalization=_member_statistics(model, normalizes),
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
