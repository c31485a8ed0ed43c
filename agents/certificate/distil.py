"""Two ways to make one network of several: average their parameters, or imitate their mixture."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from safe_acrobot.agents import policies
from safe_acrobot.agents.output_policy import OutputPolicy
from safe_acrobot.agents.output_policy.blueprint import acting_weights
from safe_acrobot.agents.output_policy.graph import Graph, obstacle
from safe_acrobot.agents.output_policy.member import Member
from safe_acrobot.wrappers.adapter import row
from safe_acrobot.wrappers.stepper import joined

MOST_ROWS, MOST_BYTES = 100_000, 50e6  # of visits; past either, every other one is forgotten
STEPS, BATCH = 1500, 512  # of Adam
WORK = 3e10  # parameters times rows, which bounds the time that a large network takes
RATES = 3e-3, 1e-4


def _mean(values: Sequence[Any], weights: np.ndarray) -> Any:
    """Of arrays of floats at any depth. Whatever else there is comes from the heaviest."""
    heaviest = values[int(weights.argmax())]
    if isinstance(heaviest, dict):
        return {key: _mean([value[key] for value in values], weights) for key in heaviest}
    if isinstance(heaviest, tuple):
        return tuple(_mean(parts, weights) for parts in zip(*values, strict=True))
    if "float" not in str(getattr(heaviest, "dtype", "")):
        return heaviest
    return heaviest + sum(w * (value - heaviest) for w, value in zip(weights.tolist(), values, strict=True))


def blend(members: Sequence[Member], weights: np.ndarray) -> Member:
    """The networks of one run lie close together, so one between them acts between them."""
    used, weights = [members[i] for i in np.flatnonzero(weights).tolist()], weights[weights > 0]
    if len(used) == 1:
        return used[0]
    names = "normalization", "mlp", "extra", "weights", "noise"
    parts = {name: _mean([getattr(member, name) for member in used], weights) for name in names}
    epsilon = float(weights @ [member.epsilon for member in used])
    return Member(
        max(member.round for member in used), epsilon=epsilon, noise_steps=used[0].noise_steps, **parts
    )


def _parts(observations: Any) -> list[np.ndarray]:
    return list(observations.values()) if isinstance(observations, dict) else [observations]


class Visits:
    """A uniform sample of where the members went, in bounded memory."""

    def __init__(self, policy: OutputPolicy, rng: np.random.Generator) -> None:
        self._policy, self.rng, self._chance, self._rows = policy, rng, 1.0, 0
        self._kept: list[tuple[Any, np.ndarray]] = []

    def watch(self, observations: Any, members: np.ndarray, live: np.ndarray) -> None:
        if len(envs := np.flatnonzero(live & (self.rng.random(len(live)) < self._chance))):
            self._kept.append((seen := row(self._policy.batched(observations), envs), members[envs]))
            self._rows += len(envs)
            if self._rows > min(MOST_ROWS, MOST_BYTES / sum(part[:1].nbytes for part in _parts(seen))):
                seen, members = self.table()
                half = np.flatnonzero(self.rng.random(self._rows) < 0.5)
                self._kept, self._rows, self._chance = (
                    [(row(seen, half), members[half])],
                    len(half),
                    self._chance / 2,
                )

    def table(self) -> tuple[Any, np.ndarray]:
        """The observations, and the member that met each."""
        return joined([seen for seen, _ in self._kept]), np.concatenate([own for _, own in self._kept])


def can_distil(policy: OutputPolicy, member: Member) -> bool:
    """Action values cannot express a mixture of choices, and gSDE's noise is no plain Gaussian."""
    plain = obstacle(policy.blueprint, member, False) is None
    return plain and Graph(policy.blueprint, member).kind != "values"


def _described(graph: Graph, observations: Any, rows: np.ndarray) -> torch.Tensor:
    """Log-probabilities of choices, or a Gaussian's means and log deviations, or actions."""
    seen = row(observations, rows)
    tensors = (
        {key: torch.as_tensor(part) for key, part in seen.items()}
        if isinstance(seen, dict)
        else torch.as_tensor(seen)
    )
    outputs, log_std = graph.outputs(tensors)
    if graph.kind == "logits":
        return torch.cat([part.log_softmax(1) for part in graph.choices(outputs)], 1)
    return torch.cat([outputs, log_std.expand_as(outputs)], 1) if graph.kind == "gaussian" else outputs


def _divergence(kind: str, teacher: torch.Tensor, student: torch.Tensor) -> torch.Tensor:
    if kind == "logits":
        return (teacher.exp() * (teacher - student)).sum(1)
    if kind == "action":
        return (teacher - student).square().sum(1)
    (mean, log_std), (own_mean, own_log_std) = teacher.chunk(2, 1), student.chunk(2, 1)
    spread = (2 * log_std).exp() + (mean - own_mean).square()
    return (own_log_std + spread / 2 * (-2 * own_log_std).exp()).sum(1)


def distil(
    policy: OutputPolicy,
    members: Sequence[Member],
    start: Member,
    visits: Visits,
    episode_weights: np.ndarray,
) -> Member:
    """The paper's output: in each state, the members' policies weighted by how often each is there.

    That policy is the one of least divergence from the members on their own visits, so `start` is fitted to them.
    """
    (observations, owners), student = visits.table(), Graph(policy.blueprint, start)
    with torch.no_grad():
        targets = torch.empty(len(owners), _described(student, observations, np.zeros(1, int)).shape[1])
        for index in np.unique(owners).tolist():
            teacher, own = Graph(policy.blueprint, members[index]), np.flatnonzero(owners == index)
            for rows in np.array_split(own, -(-len(own) // BATCH)):
                targets[rows] = _described(teacher, observations, rows)
    tensors = [tensor for tensor in student.parameters() if tensor.requires_grad]
    steps = int(min(STEPS, WORK / BATCH / sum(tensor.numel() for tensor in tensors))) + 1
    optimizer, chances = torch.optim.Adam(tensors), episode_weights[owners] / episode_weights[owners].sum()
    with torch.enable_grad():
        for rate, rows in zip(
            np.geomspace(*RATES, steps),
            visits.rng.choice(len(owners), (steps, BATCH), p=chances),
            strict=True,
        ):
            optimizer.param_groups[0]["lr"] = rate
            optimizer.zero_grad()
            _divergence(
                student.kind, targets[rows], _described(student, observations, rows)
            ).mean().backward()
            optimizer.step()
    network = student.network
    if start.mlp is None:
        return replace(start, weights=acting_weights(network))
    mlp = {**start.mlp, "parameters": policies.flattened(list(network.layers.parameters()))}
    return replace(start, mlp=mlp, extra=policies.flattened([network.log_std]))
