"""The exploration that SB3's algorithms add to a network's actions, drawn for each env independently.

SB3 shares some of these draws among the envs of a batch, which would make a test's episodes dependent.
"""

from typing import Any

import numpy as np
import torch
from stable_baselines3.common.policies import BasePolicy

from safe_acrobot.agents.policy.snapshots.member import Member

# A memory: each has a row for each env, which is 0 at the start of an episode.
Tensors = dict[str, torch.Tensor]
WHOLE_EPISODE = 2**31  # steps


def memory_sizes(policy: BasePolicy, member: Member) -> dict[str, int]:
    """What a member's exploration keeps from step to step."""
    sizes: dict[str, int] = {}
    if member.noise_steps:
        sizes |= {"sde_noise": _sde_std(policy).numel(), "sde_steps": 1}
    if member.noise_process is not None:
        sizes["noise_process"] = int(np.prod(policy.action_space.shape or ()))
    return sizes


def empty_memory(sizes: dict[str, int], n_envs: int) -> np.ndarray:
    """A memory as one array, with a record for each env."""
    return np.zeros(n_envs, [(name, np.float32, (size,)) for name, size in sizes.items()])


def epsilon_greedy(actions: torch.Tensor, epsilon: float, n_actions: int) -> torch.Tensor:
    uniform = torch.rand_like(actions.float())
    random_actions = (uniform * n_actions).long().clamp(max=n_actions - 1)
    return torch.where(torch.rand_like(uniform) < epsilon, random_actions, actions)


def sde_steps(model: Any) -> int:
    """For how many steps a model keeps one draw of gSDE's noise in training, or 0 if it does not use gSDE."""
    if not model.use_sde:
        return 0
    if (frequency := getattr(model, "train_freq", None)) is None:
        rollout = model.n_steps
    else:
        rollout = frequency.frequency if frequency.unit.value == "step" else WHOLE_EPISODE
    return int(min(model.sde_sample_freq, rollout) if model.sde_sample_freq > 0 else rollout)


def sde_owner(policy: BasePolicy) -> Any:
    """The part of an SB3 policy that has gSDE's `action_dist` and `log_std`."""
    return getattr(policy, "actor", policy)


def _sde_std(policy: BasePolicy) -> torch.Tensor:
    owner = sde_owner(policy)
    return owner.action_dist.get_std(owner.log_std).detach()


def hold_sde_noise(policy: BasePolicy, steps: int, memory: Tensors) -> None:
    """Give a gSDE policy a draw of its noise for each env, which that env keeps for `steps` steps."""
    draws, left = memory["sde_noise"], memory["sde_steps"]
    # An episode starts anywhere in a period.
    period = torch.where(draws.any(1, keepdim=True), steps, torch.randint(steps, left.shape) + 1)
    memory["sde_noise"] = torch.where(left > 0, draws, torch.randn_like(draws))
    memory["sde_steps"] = torch.where(left > 0, left, period) - 1
    std, distribution = _sde_std(policy), sde_owner(policy).action_dist
    distribution.exploration_matrices = memory["sde_noise"].reshape(-1, *std.shape).to(std.device) * std
    distribution.exploration_mat = distribution.exploration_matrices[0]


def action_noise(member: Member, actions: torch.Tensor, memory: Tensors) -> torch.Tensor:
    """A member's normal or Ornstein-Uhlenbeck noise for a batch of actions, in units of half their range."""
    assert member.noise is not None
    mean, std = (torch.tensor(part, dtype=torch.float32) for part in member.noise)
    draws = std * torch.randn_like(actions)
    if member.noise_process is None:
        return mean + draws
    theta, dt, first_value = member.noise_process
    first = torch.tensor(first_value, dtype=torch.float32)
    before = first + memory["noise_process"].reshape(actions.shape)
    noise = before + theta * (mean - before) * dt + dt**0.5 * draws
    memory["noise_process"] = (noise - first).flatten(1)
    return noise
