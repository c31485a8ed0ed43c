"""One member, written into a user's SB3 model and its VecNormalize."""

import copy
import warnings
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.torch_layers import FlattenExtractor

from safe_acrobot.agents import policies
from safe_acrobot.agents.networks.mlp import INPUT_CLIP
from safe_acrobot.agents.output_policy.blueprint import (
    LOOSE,
    Blueprint,
    acting_weights,
    load_weights,
    policy_of,
    snapshot,
)
from safe_acrobot.agents.output_policy.copies import disagreement, live_actions, sample_for
from safe_acrobot.agents.output_policy.member import Member, Normalization
from safe_acrobot.agents.output_policy.normalizers import EnvStatistics, frozen_settings, vec_normalizer
from safe_acrobot.agents.report import LimitWarning, Report

EXTRACTORS = "features_extractor", "pi_features_extractor", "vf_features_extractor"
NORMALIZER = "obs_rms", "clip_obs", "training"


class Misfit(ValueError):
    def __init__(self, reason: str) -> None:
        super().__init__(f"cannot copy the policy to this model: {reason}")


def _normalize_inside(model: BaseAlgorithm, mean: np.ndarray, scale: np.ndarray) -> None:
    """`ARCPO`'s policies hold their own statistics. Another's gets the extractor that does, for `load` too."""
    policy = policy_of(model)
    for name in EXTRACTORS:
        if type(getattr(policy, name)) is FlattenExtractor:
            setattr(policy, name, policies.NormalizingExtractor(model.observation_space).to(model.device))
            policy.features_extractor_class = policies.NormalizingExtractor
            model.policy_kwargs = {
                **model.policy_kwargs,
                "features_extractor_class": policies.NormalizingExtractor,
            }
        getattr(policy, name).load_state_dict({"mean": torch.tensor(mean), "scale": torch.tensor(scale)})


def _write_perceptron(member: Member, model: BaseAlgorithm, spare_normalizer: bool) -> Normalization:
    """Returns the statistics that are left for VecNormalize to hold."""
    ours, theirs, policy = member.mlp, snapshot(model).mlp, policy_of(model)
    assert ours is not None
    if theirs is None or not isinstance(policy, ActorCriticPolicy):
        raise Misfit(
            f"the policy is a plain actor-critic's, and the model is a {type(model).__name__} of another kind"
        )
    if list(ours["sizes"]) != theirs["sizes"] or ours["activation"] != theirs["activation"]:
        names = {code: kind.__name__ for kind, code in policies.ACTIVATIONS.items()}
        own, other = (f"{list(form['sizes'])} with {names[form['activation']]}" for form in (ours, theirs))
        raise Misfit(f"the policy has layers of {own}, and the model {other}")
    tensors = policies.parameters_of(policies.actor_modules(policy))
    tensors += [policy.log_std] if hasattr(policy, "log_std") else []
    values = torch.tensor(np.append(ours["parameters"], np.asarray(member.extra, np.float32)))
    for tensor, part in zip(tensors, values.split([tensor.numel() for tensor in tensors]), strict=True):
        tensor.data.copy_(part.view_as(tensor))
    if ours.get("mean") is None:
        if theirs["mean"] is not None:
            raise Misfit(
                "the model normalises observations itself; make it with normalize_observations=False"
            )
    elif spare_normalizer and theirs["mean"] is None:
        mean, scale = (
            ours[name].astype(float).reshape(model.observation_space.shape) for name in ("mean", "scale")
        )
        return {None: (mean, 1 / scale, INPUT_CLIP)}
    else:
        _normalize_inside(model, ours["mean"], ours["scale"])
    return member.normalization


def _write_weights(member: Member, policy: Any) -> None:
    assert member.weights is not None
    theirs = acting_weights(policy)
    for name in sorted(
        name for name in {*theirs, *member.weights} if "value_net" not in name and not name.startswith(LOOSE)
    ):
        own, other = (
            tuple(each[name].shape) if name in each else "absent" for each in (member.weights, theirs)
        )
        if own != other:
            raise Misfit(f"{name} is {own} in the policy and {other} in the model")
    fitting = {
        name: value
        for name, value in member.weights.items()
        if name in theirs and value.shape == theirs[name].shape
    }
    load_weights(policy, fitting)
    for name in "actor", "q_net", "quantile_net":  # so that more training starts from the copy
        if hasattr(policy, f"{name}_target"):
            getattr(policy, f"{name}_target").load_state_dict(getattr(policy, name).state_dict())


def _write(blueprint: Blueprint, member: Member, report: Report | None, model: BaseAlgorithm) -> None:
    wrapper = vec_normalizer(model.env)
    statistics = blueprint.env_statistics.normalization or member.normalization
    if member.mlp is None:
        _write_weights(member, policy_of(model))
    else:
        statistics = _write_perceptron(member, model, wrapper is not None and not statistics) or statistics
    if bool(statistics) != (wrapper is not None):
        raise Misfit(
            "the policy was trained under VecNormalize, and the model's env has none that normalises observations"
            if statistics
            else "the model's env normalises observations, and the policy takes raw ones"
        )
    if wrapper is not None:
        try:
            vars(wrapper).update(frozen_settings(wrapper, statistics))
        except ValueError as error:
            raise Misfit(str(error)) from None

    sample = sample_for(blueprint, member, report)
    observations = sample.observations
    if wrapper is not None and not blueprint.env_statistics.normalization:
        observations = wrapper.normalize_obs(observations)
    if count := disagreement(live_actions(model, observations, sample.masks), blueprint, member, sample):
        raise Misfit(
            f"with the same weights it acts otherwise on {count}; give it the policy class and policy_kwargs of "
            "the one that was trained"
        )
    if blueprint.env_statistics.moments is not None and model.env is not None:
        EnvStatistics({}, blueprint.env_statistics.moments).apply_to(model.env)


def _copy_exploration(member: Member, deterministic: bool, model: BaseAlgorithm) -> None:
    """A policy that samples was certified with its exploration, so the model needs the same."""
    if hasattr(model, "exploration_rate"):
        model.exploration_rate = 0.0 if deterministic else member.epsilon
    if not deterministic and (member.noise is not None or member.noise_steps):
        warnings.warn(
            "this policy explores with action noise or gSDE, which model.predict does not draw as the policy "
            "does, so the model's costs may differ from the certified ones. Copy a policy from "
            "certify(..., single=True, deterministic=True).",
            LimitWarning,
            stacklevel=4,
        )


def copy_to(
    blueprint: Blueprint, member: Member, deterministic: bool, report: Report | None, model: BaseAlgorithm
) -> None:
    """A model that turns out not to fit is left as it was."""
    if not isinstance(model, BaseAlgorithm):
        raise TypeError(f"copy_to takes an SB3 model, not a {type(model).__name__}")
    for name in "observation_space", "action_space":
        if getattr(model, name) != getattr(blueprint, name):
            raise Misfit(
                f"its {name} is {getattr(model, name)}, and the policy's is {getattr(blueprint, name)}"
            )
    policy, wrapper = policy_of(model), model.get_vec_normalize_env()
    weights = acting_weights(policy) | copy.deepcopy(policy.state_dict())
    owned = [
        (model, ["policy_kwargs"]),
        (policy, [*EXTRACTORS, "features_extractor_class"]),
        (wrapper, NORMALIZER),
    ]
    held = [
        (owner, name, getattr(owner, name))
        for owner, names in owned
        for name in names
        if hasattr(owner, name)
    ]
    try:
        _write(blueprint, member, report, model)
    except BaseException:
        for owner, name, value in held:
            setattr(owner, name, value)
        load_weights(policy, weights)
        raise
    _copy_exploration(member, deterministic, model)
