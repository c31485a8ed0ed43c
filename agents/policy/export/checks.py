"""Checking that a copy of a policy acts as the original does: a snapshot, an ONNX graph or an SB3 model."""

import contextlib
import copy
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.base_class import BaseAlgorithm

from safe_acrobot.agents import policies
from safe_acrobot.agents.policy.snapshots import families
from safe_acrobot.agents.policy.snapshots.actor import Actor, as_tensors
from safe_acrobot.agents.policy.snapshots.compiled import fastest_actor
from safe_acrobot.agents.policy.snapshots.exploration import empty_memory
from safe_acrobot.agents.policy.snapshots.member import Member
from safe_acrobot.agents.policy.snapshots.spec import PolicySpec, policy_of
from safe_acrobot.agents.report import ObservationSample, Report
from safe_acrobot.agents.storage.checkpoints import kept_generators
from safe_acrobot.wrappers.batches import Observations, row

RANDOM_OBSERVATIONS = 32
TOLERANCE = 1e-3  # of an action's size; rounding is far below it, and a wrong network far above
TIE = 1e-4  # two scores that differ by less than this fraction of the largest are equal but for rounding
SMALLEST_SCORE = 0.01  # a score near 0 is the difference of larger terms, and has their rounding


def _random_batch(space: Any, mean: Any, std: Any, rng: np.random.Generator) -> np.ndarray:
    if isinstance(space, spaces.Box) and space.dtype.kind == "f":
        return (mean + std * rng.standard_normal((RANDOM_OBSERVATIONS, *space.shape))).astype(space.dtype)
    space = copy.deepcopy(space)
    space.seed(int(rng.integers(2**31)))
    return np.array([space.sample() for _ in range(RANDOM_OBSERVATIONS)], space.dtype)


def sample_for(spec: PolicySpec, member: Member, report: Report | None) -> ObservationSample:
    """The observations that a report keeps of its episodes.

    A policy that was never tested has none. It gets random ones, of the sizes that its statistics expect.
    """
    if report is not None and report.sample is not None:
        return report.sample
    rng = np.random.default_rng(0)
    space = spec.observation_space
    usual: dict[Any, tuple[Any, Any]] = {
        key: (mean, std) for key, (mean, std, _) in member.normalization.items()
    }
    if isinstance(space, spaces.Dict):
        return ObservationSample(
            {
                key: _random_batch(part, *usual.get(key, (0, 1)), rng).astype(spec.env_dtype(key))
                for key, part in space.items()
            }
        )
    if not usual and policies.STATISTICS[0] in member.tensors:
        mean, scale = (
            member.tensors[name].numpy().reshape(space.shape or ()) for name in policies.STATISTICS
        )
        usual[None] = mean, 1 / scale
    return ObservationSample(_random_batch(space, *usual.get(None, (0, 1)), rng).astype(spec.env_dtype(None)))


def first_actions(
    spec: PolicySpec, member: Member, sample: ObservationSample, deterministic: bool = True, seed: int = 0
) -> np.ndarray:
    """The member's action for each observation, taken as the first of an episode."""
    actor = fastest_actor(spec, member, deterministic)
    memory = empty_memory(actor.memory_sizes, len(sample))
    return actor.act(sample.observations, memory, deterministic, sample.masks, np.random.default_rng(seed))


def _ties(actor: Actor, observations: Observations, masks: np.ndarray | None) -> np.ndarray:
    """For each observation, whether the two best of some discrete choice are equal but for rounding."""
    with torch.no_grad():
        scores = actor.outputs(as_tensors(observations))[0]
    size = scores.abs().amax(1).clamp(min=SMALLEST_SCORE)
    if masks is not None:
        scores = torch.where(as_tensors(masks), scores, -1e30)
    parts = families.choices(actor.spec.action_space, scores)
    leads = [-part.topk(2).values.diff()[:, 0] for part in parts if part.shape[1] > 1]
    return (torch.stack(leads).amin(0) <= TIE * size).numpy()


def differing_rows(found: np.ndarray, expected: np.ndarray, space: spaces.Space) -> np.ndarray:
    """The indices at which two batches of actions differ: by more than rounding, or at all if they are discrete."""
    if found.size != expected.size:
        return np.arange(len(expected))
    difference = np.abs(found.reshape(len(expected), -1).astype(float) - expected.reshape(len(expected), -1))
    allowed = TOLERANCE * max(1.0, np.abs(expected).max()) if isinstance(space, spaces.Box) else 0
    return np.flatnonzero(~(difference <= allowed).all(1))


def disagreement(
    found: np.ndarray, spec: PolicySpec, member: Member, sample: ObservationSample
) -> str | None:
    """None if `found` are the member's deterministic actions but for ties. Otherwise, how many are not."""
    rows = differing_rows(found, first_actions(spec, member, sample), spec.action_space)
    if len(rows) and not isinstance(spec.action_space, spaces.Box) and families.family_of(spec.policy_class):
        masks = None if sample.masks is None else sample.masks[rows]
        rows = rows[~_ties(Actor(spec, member), row(sample.observations, rows), masks)]
    return f"{len(rows):,} of {len(sample):,} observations" if len(rows) else None


@contextlib.contextmanager
def _full_precision() -> Iterator[None]:
    """Recent GPUs round to TF32's ten bits in convolutions by default, and in products if the user asks."""
    settings: list[tuple[Any, str, Any, Any]]
    with contextlib.ExitStack() as stack:
        for backend in torch.backends.cudnn, torch.backends.cuda.matmul:
            # torch refuses this flag once `fp32_precision` has been set, and then that one counts.
            try:
                settings = [(backend, "allow_tf32", backend.allow_tf32, False)]
            except RuntimeError:
                owners = [backend.conv, backend.rnn] if backend is torch.backends.cudnn else [backend]
                settings = [(owner, "fp32_precision", owner.fp32_precision, "ieee") for owner in owners]
            for owner, name, before, exact in settings:
                if before != exact:
                    stack.callback(setattr, owner, name, before)
                    setattr(owner, name, exact)
        yield


def live_actions(model: Any, observations: Any, masks: np.ndarray | None = None) -> np.ndarray:
    """An SB3 model's deterministic actions. The generators and the policy's mode are left as they were."""
    policy = policy_of(model)
    was_training = policy.training
    masking = {} if masks is None else {"action_masks": masks}
    with kept_generators(), _full_precision():
        torch.default_generator.seed()  # a network that is random even so must not seem to repeat
        actions = model.predict(observations, deterministic=True, **masking)[0]
    policy.set_training_mode(was_training)
    return np.asarray(actions)


def check_snapshot(
    model: BaseAlgorithm, spec: PolicySpec, member: Member, observations: Observations
) -> None:
    """Raise unless a snapshot acts as its model does on `observations`, which are as the model gets them."""
    found = live_actions(model, observations)
    if len(differing_rows(found, live_actions(model, observations), spec.action_space)):
        return  # the network draws random numbers of its own, so no two calls can be compared
    if count := disagreement(found, spec, replace(member, normalization={}), ObservationSample(observations)):
        raise ValueError(
            f"a copy of this model's policy acts otherwise than the model on {count}, so the output policy "
            "would not be the one that was trained. A copy is built from policy_kwargs and the policy's tensors. "
            "Likely causes: a random value that the network keeps outside its state_dict and buffers, a network "
            "that was changed after it was built, or an override of the algorithm's predict."
        )
