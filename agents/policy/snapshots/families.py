"""How each family of SB3's policies acts. Classes go by their names, since sb3-contrib may not be installed."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import torch
from gymnasium import spaces
from stable_baselines3.common.policies import BaseModel

from safe_acrobot import compat

LIBRARIES = "stable_baselines3", "sb3_contrib", "safe_acrobot"
Outputs = tuple[torch.Tensor, Any]  # of a network, and a Gaussian's log standard deviations


class Family(NamedTuple):
    """
    :param kind: What `outputs` gives: the logits or the means of a "distribution", action "values", or an "action".
    :param outputs: From a policy and a batch of observations, each the first of its episode.
    :param training_only: The modules that no action depends on, or that repeat another.
    """

    kind: Literal["distribution", "values", "action"]
    outputs: Callable[[Any, Any], Outputs]
    training_only: tuple[str, ...] = ()


def _actor_critic(policy: Any, observations: Any) -> Outputs:
    features = BaseModel.extract_features(policy, observations, policy.pi_features_extractor)
    if compat.is_recurrent(type(policy)):
        features = policy.lstm_actor(features[None])[0][0]
    return policy.action_net(policy.mlp_extractor.forward_actor(features)), getattr(policy, "log_std", None)


def _soft_actor(policy: Any, observations: Any) -> Outputs:
    return policy.actor.get_action_dist_params(observations)[:2]


def _action(policy: Any, observations: Any) -> Outputs:
    return compat.predict_tensor(policy, observations, deterministic=True), None


def _mean_quantiles(policy: Any, observations: Any) -> Outputs:
    return policy.quantile_net(observations).mean(1), None


_CRITIC = "value_net.", "mlp_extractor.value_net.", "features_extractor.", "vf_features_extractor."
_ACTOR_CRITIC = Family("distribution", _actor_critic, _CRITIC)
_SOFT_ACTOR = Family("distribution", _soft_actor, ("critic.", "critic_target."))
FAMILIES = {
    "ActorCriticPolicy": _ACTOR_CRITIC,
    "MaskableActorCriticPolicy": _ACTOR_CRITIC,
    "RecurrentActorCriticPolicy": Family(
        "distribution", _actor_critic, (*_CRITIC, "critic.", "lstm_critic.")
    ),
    "SACPolicy": _SOFT_ACTOR,
    "TQCPolicy": _SOFT_ACTOR,
    "CrossQPolicy": _SOFT_ACTOR,
    "TD3Policy": Family("action", _action, ("critic.", "critic_target.", "actor_target.")),
    "DQNPolicy": Family("values", lambda policy, batch: (policy.q_net(batch), None), ("q_net_target.",)),
    "QRDQNPolicy": Family("values", _mean_quantiles, ("quantile_net_target.",)),
    "ActorPolicy": Family("distribution", lambda policy, batch: policy.action_parameters(batch)),
}


def _is_from_library(thing: Any) -> bool:
    return thing.__module__.partition(".")[0] in LIBRARIES


def overrides(cls: type, *methods: str) -> bool:
    """Whether a user's class has its own form of one of these."""
    return not all(_is_from_library(getattr(cls, name)) for name in methods if hasattr(cls, name))


def family_of(cls: type) -> Family | None:
    """None for a class that is in no family."""
    names = [base.__name__ for base in cls.__mro__ if _is_from_library(base)]
    return next((FAMILIES[name] for name in names if name in FAMILIES), None)


def training_only(cls: type) -> tuple[str, ...]:
    """What a snapshot leaves out. A class with its own way to act, or its own layers, may use any of its modules."""
    family = family_of(cls)
    is_own = overrides(cls, "predict", compat.BUILDING_METHOD, *compat.ACTING_METHODS)
    return () if family is None or is_own else family.training_only


def choices(space: Any, logits: torch.Tensor) -> list[torch.Tensor]:
    """The logits or values of each independent choice in a discrete action."""
    if not isinstance(space, spaces.MultiBinary):
        return list(logits.split(space.nvec.ravel().tolist() if space.shape else int(space.n), 1))
    if logits.shape[1] > spaces.flatdim(space):  # a policy with masks has a logit for off and one for on
        return list(logits.split(2, 1))
    return [torch.stack([torch.zeros_like(column), column], 1) for column in logits.unbind(1)]
