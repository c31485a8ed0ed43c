"""The exploration that SB3's algorithms add to a network's actions, drawn for each env independently.

SB3 shares some of these draws among the envs of a batch, which would make a test's episodes dependent.
"""

from typing import Any

import numpy as np
import torch
from stable_baselines3.common.policies import BasePolicy

from safe_acrobot.agents.snapshots.member import Member

Memory = tuple[np.ndarray, ...]  # what a policy keeps between steps. Each array has the envs on axis 1.
WHOLE_EPISODE = 2**31  # steps


def epsilon_greedy(
    actions: np.ndarray, epsilon: float, n_actions: int, rng: np.random.Generator
) -> np.ndarray:
    return np.where(rng.random(len(actions)) < epsilon, rng.integers(n_actions, size=len(actions)), actions)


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


def hold_sde_noise(
    policy: BasePolicy, steps: int, held: Memory, starts: np.ndarray, rng: np.random.Generator
) -> Memory:
    """Give a gSDE policy a draw of its noise for each env, which that env keeps for `steps` steps.

    :param held: What the last call returned, or () at first.
    :param starts: Which envs are at the start of an episode.
    :return: The draws, and the steps that each has left.
    """
    owner = sde_owner(policy)
    with torch.no_grad():
        std = owner.action_dist.get_std(owner.log_std)
    size = std.numel()
    draws, left = held or (np.zeros((1, len(starts), size), np.float32), np.zeros((1, len(starts), 1)))
    due = starts | (left[0, :, 0] <= 0)
    draws[0, due] = rng.standard_normal((due.sum(), size))
    left[0, due] = steps
    left[0, starts, 0] = rng.integers(steps, size=starts.sum()) + 1  # episodes start anywhere in a period
    matrices = torch.from_numpy(draws[0].reshape(-1, *std.shape)).to(std.device) * std
    owner.action_dist.exploration_matrices = matrices
    owner.action_dist.exploration_mat = matrices[0]
    return draws, left - 1


def add_action_noise(
    actions: np.ndarray,
    member: Member,
    space: Any,
    held: Memory,
    starts: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, Memory]:
    """Add a member's normal or Ornstein-Uhlenbeck noise, which is in units of half the action range.

    :param held: What the last call returned, or () at first.
    :param starts: Which envs are at the start of an episode, where the noise process starts again.
    :return: The actions, and the state of the process if it has one.
    """
    assert member.noise is not None
    mean, std = member.noise
    if member.noise_process is None:
        noise = rng.normal(mean, std, actions.shape)
    else:
        theta, dt, first = member.noise_process
        before = held[0].reshape(actions.shape).copy() if held else np.zeros(actions.shape)
        before[starts] = first
        noise = before + theta * (mean - before) * dt + std * np.sqrt(dt) * rng.standard_normal(actions.shape)
        held = (noise.reshape(1, len(actions), -1),)
    noisy = np.clip(actions + noise * (space.high - space.low) / 2, space.low, space.high)
    return noisy.astype(actions.dtype), held
