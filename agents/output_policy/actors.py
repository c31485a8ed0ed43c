"""Frozen copies of a policy, the members of an output policy. Each acts alone on raw observations."""

import inspect
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.policies import ActorCriticPolicy

from safe_acrobot.agents import policies
from safe_acrobot.agents.networks.distributions import distribution_for
from safe_acrobot.agents.networks.mlp import Mlp
from safe_acrobot.agents.output_policy.member import Member, Normalization

Memory = tuple[np.ndarray, ...]  # a recurrent policy's state, with envs on axis 1
NOT_FOR_ACTING = ("critic", "actor_target", "q_net_target", "quantile_net_target", "value_net", "lstm_critic")


@dataclass
class Blueprint:
    """What all members share: enough to build their network again."""

    observation_space: spaces.Space
    action_space: spaces.Space
    policy_class: type | None = None  # None for members on the fast path
    policy_kwargs: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, model: BaseAlgorithm) -> "Blueprint":
        if _fast_form(model) is not None:
            return cls(model.observation_space, model.action_space)
        arguments = {k: v for k, v in model.policy_kwargs.items() if not k.startswith("optimizer")}
        return cls(model.observation_space, model.action_space, type(model.policy), arguments)

    @property
    def needs_masks(self) -> bool:
        return self.policy_class is not None and takes_masks(self.policy_class)


def takes_masks(policy: Any) -> bool:
    return "action_masks" in inspect.signature(policy.predict).parameters


def _fast_form(model: BaseAlgorithm) -> Mlp | None:
    policy = model.policy
    if type(policy) not in (ActorCriticPolicy, policies.MlpPolicy) or isinstance(
        model.action_space, spaces.MultiBinary
    ):
        return None
    assert isinstance(policy, ActorCriticPolicy)
    modules = policies.actor_modules(policy)
    return policies.as_mlp(policy, modules, policies.flattened(policies.parameters_of(modules)))


def _normalization(model: BaseAlgorithm) -> Normalization:
    """VecNormalize's mean, deviation and clip for each key, unless a wrapper outside it reshapes them."""
    wrapper = model.get_vec_normalize_env()
    if wrapper is None or not wrapper.norm_obs:
        return {}
    statistics: Any = wrapper.obs_rms if isinstance(wrapper.obs_rms, dict) else {None: wrapper.obs_rms}
    seen: Any = model.observation_space
    if any(rms.mean.shape != (seen if key is None else seen[key]).shape for key, rms in statistics.items()):
        return {}
    return {
        key: (rms.mean.copy(), np.sqrt(rms.var + wrapper.epsilon), wrapper.clip_obs)
        for key, rms in statistics.items()
    }


def snapshot(model: BaseAlgorithm) -> Member:
    """The model's policy as it now acts in training."""
    normalization = _normalization(model)
    if (network := _fast_form(model)) is not None:
        log_std = policies.flattened([getattr(model.policy, "log_std", torch.zeros(0))])
        return Member(normalization=normalization, mlp=network.state_dict(), extra=log_std)
    weights = model.policy.state_dict()
    noise = getattr(model.action_noise, "base_noise", model.action_noise)
    return Member(
        normalization=normalization,
        weights={k: v.detach().cpu().clone() for k, v in weights.items() if not k.startswith(NOT_FOR_ACTING)},
        epsilon=float(getattr(model, "exploration_rate", 0.0)),
        noise=(np.array(noise._mu), np.array(noise._sigma)) if isinstance(noise, NormalActionNoise) else None,
    )


class Actor:
    """Plays a `snapshot`."""

    def __init__(self, blueprint: Blueprint, member: Member) -> None:
        self._space, self._member = blueprint.action_space, member
        self._network = None if member.mlp is None else Mlp(**member.mlp)
        if blueprint.policy_class is None:
            self._distribution = distribution_for(self._space, np.asarray(member.extra))
            return
        with torch.random.fork_rng(devices=[]):
            self._policy = blueprint.policy_class(
                blueprint.observation_space, self._space, lambda _: 0.0, **blueprint.policy_kwargs
            )
        missing, unexpected = self._policy.load_state_dict(member.weights, strict=False)
        if unexpected or not all(name.startswith(NOT_FOR_ACTING) for name in missing):
            raise ValueError(f"the weights do not fit a {blueprint.policy_class.__name__}")

    def _normalized(self, observations: Any) -> Any:
        for key, (mean, deviation, clip) in self._member.normalization.items():
            raw = observations if key is None else observations[key]
            scaled = np.clip((raw - mean) / deviation, -clip, clip).astype(np.float32)
            observations = scaled if key is None else {**observations, key: scaled}
        return observations

    def act(
        self,
        observations: Any,
        rng: np.random.Generator,
        memory: Memory = (),
        starts: np.ndarray | None = None,
        deterministic: bool = False,
        masks: np.ndarray | None = None,
    ) -> tuple[np.ndarray, Memory]:
        """Actions for a batch of observations."""
        observations = self._normalized(observations)
        if self._network is not None:
            outputs, distribution = (
                self._network.forward(self._network.prepare(observations), False)[0],
                self._distribution,
            )
            actions = distribution.mode(outputs) if deterministic else distribution.sample(outputs, rng)
            return distribution.for_env(actions), ()
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(int(rng.integers(2**63)))
            masking = {} if masks is None else {"action_masks": masks}
            actions, memory = self._policy.predict(
                observations, memory or None, starts, deterministic, **masking
            )
        return (actions if deterministic else self._explore(actions, rng)), memory or ()

    def _explore(self, actions: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The duals measured the policy with its exploration, so that is the policy that is kept."""
        space: Any = self._space
        if epsilon := self._member.epsilon:
            return np.where(
                rng.random(len(actions)) < epsilon, rng.integers(space.n, size=len(actions)), actions
            )
        if self._member.noise is not None:
            mean, deviation = self._member.noise
            noise = rng.normal(mean, deviation, actions.shape) * (space.high - space.low) / 2
            return np.clip(actions + noise, space.low, space.high).astype(actions.dtype)
        return actions
