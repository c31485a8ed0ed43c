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

from safe_acrobot.agents.export.graph import Graph, as_tensors
from safe_acrobot.agents.report import ObservationSample, Report
from safe_acrobot.agents.snapshots.actor import Actor
from safe_acrobot.agents.snapshots.member import Member
from safe_acrobot.agents.snapshots.spec import PolicySpec, policy_of
from safe_acrobot.agents.storage.checkpoints import kept_generators
from safe_acrobot.wrappers.batches import Observations, row

RANDOM_OBSERVATIONS = 32
TOLERANCE = 1e-3  # of an action's size; rounding is far below it, and a wrong network far above
TIE = 1e-4  # two scores that differ by less than this fraction of the largest are equal but for rounding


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
    if not usual and member.mlp is not None and member.mlp.get("mean") is not None:
        usual[None] = member.mlp["mean"].reshape(space.shape), 1 / member.mlp["scale"].reshape(space.shape)
    return ObservationSample(_random_batch(space, *usual.get(None, (0, 1)), rng).astype(spec.env_dtype(None)))


def deterministic_actions(spec: PolicySpec, member: Member, sample: ObservationSample) -> np.ndarray:
    """The member's action for each observation, taken as the first of an episode."""
    starts = np.ones(len(sample), bool)
    rng = np.random.default_rng(0)
    return Actor(spec, member).act(
        sample.observations, rng, (), starts, deterministic=True, masks=sample.masks
    )[0]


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
    rows = differing_rows(found, deterministic_actions(spec, member, sample), spec.action_space)
    if len(rows) and not isinstance(spec.action_space, spaces.Box):
        masks = None if sample.masks is None else torch.as_tensor(sample.masks[rows])
        with torch.no_grad():
            gaps = Graph(spec, member).relative_gaps(as_tensors(row(sample.observations, rows)), masks)
        rows = rows[gaps.numpy() > TIE]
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
