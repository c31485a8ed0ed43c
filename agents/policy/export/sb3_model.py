"""One member, written into a user's SB3 model and its VecNormalize."""

import copy
import warnings

import numpy as np
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.torch_layers import FlattenExtractor

from safe_acrobot.agents import policies
from safe_acrobot.agents.networks.mlp import INPUT_CLIP
from safe_acrobot.agents.policy.export.checks import disagreement, live_actions, sample_for
from safe_acrobot.agents.policy.snapshots import families
from safe_acrobot.agents.policy.snapshots.member import Member, Normalization
from safe_acrobot.agents.policy.snapshots.normalizers import EnvStatistics, frozen_settings, vec_normalizer
from safe_acrobot.agents.policy.snapshots.spec import (
    UNREGISTERED,
    PolicySpec,
    acting_weights,
    load_weights,
    plain_mlp,
    policy_of,
)
from safe_acrobot.agents.report import LimitWarning, Report

EXTRACTORS = "features_extractor", "pi_features_extractor", "vf_features_extractor"
NORMALIZER = "obs_rms", "clip_obs", "training"


class IncompatibleModelError(ValueError):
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
        extractor = getattr(policy, name)
        statistics = {"mean": torch.tensor(mean), "scale": torch.tensor(scale)}
        extractor.load_state_dict(extractor.state_dict() | statistics)  # a critic keeps its own ranges


def _place_statistics(member: Member, model: BaseAlgorithm, spare_normalizer: bool) -> Normalization:
    """Those that `ARCPO`'s members hold among their tensors. Returns what is left for VecNormalize to hold."""
    is_in_model = isinstance(getattr(policy_of(model), EXTRACTORS[1], None), policies.NormalizingExtractor)
    if policies.STATISTICS[0] not in member.tensors:
        if is_in_model:
            raise IncompatibleModelError(
                "the model normalises observations itself; make it with normalize_observations=False"
            )
        return {}
    mean, scale = (member.tensors[name].numpy() for name in policies.STATISTICS)
    if spare_normalizer and not is_in_model:
        mean, scale = (
            part.astype(float).reshape(model.observation_space.shape or ()) for part in (mean, scale)
        )
        return {None: (mean, 1 / scale, INPUT_CLIP)}
    _normalize_inside(model, mean, scale)
    return {}


def _write_weights(spec: PolicySpec, member: Member, policy: BasePolicy) -> None:
    ignored = UNREGISTERED, *families.training_only(spec.policy_class), *families.training_only(type(policy))
    source, target = acting_weights(spec.template), acting_weights(policy)
    for name in sorted({*source, *target} - {*policies.STATISTICS}):
        in_policy, in_model = (
            tuple(each[name].shape) if name in each else "absent" for each in (source, target)
        )
        if in_policy != in_model and not name.startswith(ignored):
            raise IncompatibleModelError(
                f"the layers differ: {name} is {in_policy} in the policy and {in_model} in the model"
            )
    layers = [plain_mlp(each) for each in (spec.template, policy)]
    if len({each.activation for each in layers if each is not None}) > 1:
        raise IncompatibleModelError("its layers have another activation_fn than the policy's")
    shared = member.tensors.keys() & source.keys() & target.keys()
    fitting = [name for name in shared if source[name].shape == target[name].shape]
    load_weights(policy, {name: member.tensors[name] for name in fitting})
    for name in "actor", "q_net", "quantile_net":  # so that more training starts from the copy
        if hasattr(policy, f"{name}_target"):
            getattr(policy, f"{name}_target").load_state_dict(getattr(policy, name).state_dict())


def _write(spec: PolicySpec, member: Member, report: Report | None, model: BaseAlgorithm) -> None:
    wrapper = vec_normalizer(model.env)
    statistics = spec.env_statistics.normalization or member.normalization
    _write_weights(spec, member, policy_of(model))
    statistics = _place_statistics(member, model, wrapper is not None and not statistics) or statistics
    if bool(statistics) != (wrapper is not None):
        raise IncompatibleModelError(
            "the policy was trained under VecNormalize, and the model's env has none that normalises observations"
            if statistics
            else "the model's env normalises observations, and the policy takes raw ones"
        )
    if wrapper is not None:
        try:
            vars(wrapper).update(frozen_settings(wrapper, statistics))
        except ValueError as error:
            raise IncompatibleModelError(str(error)) from None

    sample = sample_for(spec, member, report)
    observations = sample.observations
    if wrapper is not None and not spec.env_statistics.normalization:
        observations = wrapper.normalize_obs(observations)
    if count := disagreement(live_actions(model, observations, sample.masks), spec, member, sample):
        raise IncompatibleModelError(
            f"with the same weights it acts otherwise on {count}; give it the policy class and policy_kwargs of "
            "the one that was trained"
        )
    if spec.env_statistics.moments is not None and model.env is not None:
        EnvStatistics({}, spec.env_statistics.moments).apply_to(model.env)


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
    spec: PolicySpec, member: Member, deterministic: bool, report: Report | None, model: BaseAlgorithm
) -> None:
    """A model that turns out not to fit is left as it was."""
    if not isinstance(model, BaseAlgorithm):
        raise TypeError(f"copy_to takes an SB3 model, not a {type(model).__name__}")
    for name in "observation_space", "action_space":
        if getattr(model, name) != getattr(spec, name):
            raise IncompatibleModelError(
                f"its {name} is {getattr(model, name)}, and the policy's is {getattr(spec, name)}"
            )
    policy = policy_of(model)
    wrapper = model.get_vec_normalize_env()
    weights = acting_weights(policy) | copy.deepcopy(policy.state_dict())
    changed = [
        (model, ["policy_kwargs"]),
        (policy, [*EXTRACTORS, "features_extractor_class"]),
        (wrapper, NORMALIZER),
    ]
    saved = [
        (owner, name, getattr(owner, name))
        for owner, names in changed
        for name in names
        if hasattr(owner, name)
    ]
    try:
        _write(spec, member, report, model)
    except BaseException:
        for owner, name, value in saved:
            setattr(owner, name, value)
        load_weights(policy, weights)
        raise
    _copy_exploration(member, deterministic, model)
