"""Two ways to make one network of several: average their parameters, or imitate their mixture."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from safe_acrobot.agents import policies
from safe_acrobot.agents.output_policy import OutputPolicy
from safe_acrobot.agents.output_policy.blueprint import acting_weights
from safe_acrobot.agents.output_policy.graph import Graph, as_tensors, has_own_rule, obstacle
from safe_acrobot.agents.output_policy.member import Member
from safe_acrobot.agents.report.sample import Reservoir
from safe_acrobot.wrappers.adapter import row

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
    first = used[0]
    blended = Member(
        max(member.round for member in used),
        epsilon=epsilon,
        noise_steps=first.noise_steps,
        noise_process=first.noise_process,
        **parts,
    )
    return blended.having_seen(*(member.worst for member in used))


class Visits:
    """A uniform sample of where the members went, in bounded memory."""

    def __init__(self, policy: OutputPolicy, rng: np.random.Generator) -> None:
        self._policy = policy
        self.rng = rng
        self._reservoir = Reservoir(rng, MOST_ROWS, MOST_BYTES)

    def watch(self, observations: Any, members: np.ndarray, wanted: np.ndarray) -> None:
        self._reservoir.offer(observations, members, wanted)

    def table(self) -> tuple[Any, np.ndarray]:
        """The observations, and the member that met each."""
        observations, members = self._reservoir.table()
        return self._policy.batched(observations), members


def can_distil(policy: OutputPolicy, member: Member) -> bool:
    """It takes a plain distribution that depends on the observation alone. Action values are none."""
    blueprint = policy.blueprint
    if blueprint.takes_masks or blueprint.is_recurrent or has_own_rule(blueprint):
        return False
    return (
        obstacle(blueprint, member, deterministic=False) is None and Graph(blueprint, member).kind != "values"
    )


def _described(graph: Graph, observations: Any, rows: np.ndarray) -> torch.Tensor:
    """Log-probabilities of choices, or a Gaussian's means and log deviations, or actions."""
    outputs, log_std, _ = graph.outputs(as_tensors(row(observations, rows)))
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
