"""Two ways to make one network of several: average their parameters, or imitate their mixture."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from gymnasium import spaces

from safe_acrobot import compat
from safe_acrobot.agents.policy.snapshots import families
from safe_acrobot.agents.policy.snapshots.actor import NUMPY_METHODS, Actor, as_tensors
from safe_acrobot.agents.policy.snapshots.member import Member
from safe_acrobot.agents.policy.snapshots.spec import PolicySpec, acting_weights
from safe_acrobot.agents.report.sample import Reservoir
from safe_acrobot.wrappers.batches import Observations, row

# Past either of these, every other state in the buffer is dropped.
MOST_ROWS = 100_000
MOST_BYTES = 50e6
STEPS = 1500  # of Adam
BATCH = 512
WORK = 3e10  # parameters times rows, which bounds the time that a large network takes
RATES = 3e-3, 1e-4  # the learning rate at the start and at the end


def _mean(values: Sequence[Any], weights: np.ndarray) -> Any:
    """Of arrays of floats at any depth. Whatever else there is comes from the heaviest."""
    heaviest = values[int(weights.argmax())]
    if isinstance(heaviest, dict):
        keys = [key for key in heaviest if all(key in value for value in values)]
        return {key: _mean([value[key] for value in values], weights) for key in keys}
    if isinstance(heaviest, tuple):
        return tuple(_mean(parts, weights) for parts in zip(*values, strict=True))
    if "float" not in str(getattr(heaviest, "dtype", "")):
        return heaviest
    return heaviest + sum(w * (value - heaviest) for w, value in zip(weights.tolist(), values, strict=True))


def average_parameters(members: Sequence[Member], weights: np.ndarray) -> Member:
    """The networks of one run lie close together, so one between them acts between them."""
    used = [members[i] for i in np.flatnonzero(weights).tolist()]
    weights = weights[weights > 0]
    if len(used) == 1:
        return used[0]
    names = "normalization", "tensors", "noise"
    parts = {name: _mean([getattr(member, name) for member in used], weights) for name in names}
    epsilon = float(weights @ [member.epsilon for member in used])
    first = used[0]
    averaged = Member(
        max(member.round for member in used),
        epsilon=epsilon,
        noise_steps=first.noise_steps,
        noise_process=first.noise_process,
        **parts,
    )
    return averaged.with_worst(*(member.worst for member in used))


class StateBuffer:
    """A uniform sample of the states that the members visited, in bounded memory. `batched` is their policy's."""

    def __init__(self, batched: Callable[[Any], Any], rng: np.random.Generator) -> None:
        self._batched = batched
        self.rng = rng
        self._reservoir = Reservoir(rng, MOST_ROWS, MOST_BYTES)

    def on_step(self, observations: Observations, members: np.ndarray, wanted: np.ndarray) -> None:
        self._reservoir.add(observations, members, wanted)

    def table(self) -> tuple[Any, np.ndarray]:
        """The observations, and the member that met each."""
        observations, members = self._reservoir.table()
        return self._batched(observations), members


def can_distill(spec: PolicySpec, member: Member) -> bool:
    """It takes a plain distribution that depends on the observation alone. Action values are none."""
    family = families.family_of(spec.policy_class)
    remembers = spec.is_recurrent or member.noise_steps or member.noise_process is not None
    is_own = families.overrides(spec.policy_class, *NUMPY_METHODS, *compat.ACTING_METHODS)
    is_plain = not (remembers or is_own or spec.takes_masks or spec.env_statistics.normalization)
    return is_plain and family is not None and family.kind != "values"


def _distribution(actor: Actor, observations: Observations, rows: np.ndarray) -> torch.Tensor:
    """Log-probabilities of choices, or a Gaussian's means and log standard deviations, or actions."""
    outputs, log_std = actor.outputs(as_tensors(row(observations, rows)))
    if not isinstance(space := actor.spec.action_space, spaces.Box):
        return torch.cat([part.log_softmax(1) for part in families.choices(space, outputs)], 1)
    return outputs if log_std is None else torch.cat([outputs, log_std.expand_as(outputs)], 1)


def _divergence(actor: Actor, teacher: torch.Tensor, student: torch.Tensor) -> torch.Tensor:
    if not isinstance(actor.spec.action_space, spaces.Box):
        return (teacher.exp() * (teacher - student)).sum(1)
    if actor.family and actor.family.kind == "action":
        return (teacher - student).square().sum(1)
    mean, log_std = teacher.chunk(2, 1)
    student_mean, student_log_std = student.chunk(2, 1)
    second_moment = (2 * log_std).exp() + (mean - student_mean).square()
    return (student_log_std + second_moment / 2 * (-2 * student_log_std).exp()).sum(1)


def distill(
    spec: PolicySpec,
    members: Sequence[Member],
    start: Member,
    states: StateBuffer,
    episode_weights: np.ndarray,
) -> Member:
    """The paper's output: in each state, the members' policies weighted by how often each is there.

    That policy is the one of least divergence from the members on the states that each visits, so `start` is
    fitted to them.
    """
    observations, owners = states.table()
    student = Actor(spec, start)
    with torch.no_grad():
        targets = torch.empty(len(owners), _distribution(student, observations, np.zeros(1, int)).shape[1])
        for index in np.unique(owners).tolist():
            teacher = Actor(spec, members[index])
            visited = np.flatnonzero(owners == index)
            for rows in np.array_split(visited, math.ceil(len(visited) / BATCH)):
                targets[rows] = _distribution(teacher, observations, rows)
    tensors = [tensor for tensor in student.parameters() if tensor.requires_grad]
    steps = int(min(STEPS, WORK / BATCH / sum(tensor.numel() for tensor in tensors))) + 1
    optimizer = torch.optim.Adam(tensors)
    probabilities = episode_weights[owners] / episode_weights[owners].sum()
    with torch.enable_grad():
        for rate, rows in zip(
            np.geomspace(*RATES, steps),
            states.rng.choice(len(owners), (steps, BATCH), p=probabilities),
            strict=True,
        ):
            optimizer.param_groups[0]["lr"] = rate
            optimizer.zero_grad()
            _divergence(student, targets[rows], _distribution(student, observations, rows)).mean().backward()
            optimizer.step()
    return replace(start, tensors=acting_weights(student.policy))
