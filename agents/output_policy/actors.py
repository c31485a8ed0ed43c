"""Playing one member, on raw observations."""

from typing import Any

import numpy as np
import torch

from safe_acrobot.agents.networks.distributions import distribution_for
from safe_acrobot.agents.networks.mlp import Mlp
from safe_acrobot.agents.output_policy.blueprint import Blueprint
from safe_acrobot.agents.output_policy.member import Member

Memory = tuple[np.ndarray, ...]  # a recurrent policy's state, then gSDE's; envs are on axis 1


class Actor:
    def __init__(self, blueprint: Blueprint, member: Member) -> None:
        self._space, self._member = blueprint.action_space, member
        self._network = None if member.mlp is None else Mlp(**member.mlp)
        if self._network is None:
            self._policy = blueprint.build(member)
        else:
            self._distribution = distribution_for(self._space, np.asarray(member.extra))

    def _normalized(self, observations: Any) -> Any:
        for key, (mean, deviation, clip) in self._member.normalization.items():
            raw = observations if key is None else observations[key]
            scaled = np.clip((raw - mean) / deviation, -clip, clip).astype(np.float32)
            observations = scaled if key is None else {**observations, key: scaled}
        return observations

    def act(
        self,
        observations: Any,
        rng: np.random.Generator,
        memory: Memory,
        starts: np.ndarray,
        deterministic: bool,
        masks: np.ndarray | None,
    ) -> tuple[np.ndarray, Memory]:
        """Actions for a batch of observations."""
        observations = self._normalized(observations)
        if self._network is not None:
            outputs = self._network.forward(self._network.prepare(observations), False)[0]
            distribution = self._distribution
            actions = distribution.mode(outputs) if deterministic else distribution.sample(outputs, rng)
            return distribution.for_env(actions), ()
        held: Memory = ()
        if self._member.noise_steps:
            memory, held = memory[:-2], self._hold_noise(memory[-2:], starts, rng)
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(int(rng.integers(2**63)))
            masking = {} if masks is None else {"action_masks": masks}
            actions, after = self._policy.predict(
                observations, memory or None, starts, deterministic, **masking
            )
        return (actions if deterministic else self._explore(actions, rng)), (*(after or ()), *held)

    def _hold_noise(self, held: Memory, starts: np.ndarray, rng: np.random.Generator) -> Memory:
        """gSDE: each env keeps its own draw for as long as in training. Returns them, and their steps left."""
        owner, steps = getattr(self._policy, "actor", self._policy), self._member.noise_steps
        with torch.no_grad():
            deviation = owner.action_dist.get_std(owner.log_std).numpy()
        draws, left = held or (
            np.zeros((1, len(starts), deviation.size), np.float32),
            np.zeros((1, len(starts), 1)),
        )
        due = starts | (left[0, :, 0] <= 0)
        draws[0, due], left[0, due] = rng.standard_normal((due.sum(), deviation.size)), steps
        left[0, starts, 0] = rng.integers(steps, size=starts.sum()) + 1  # episodes start anywhere in a period
        matrices = torch.from_numpy(draws[0].reshape(-1, *deviation.shape) * deviation)
        owner.action_dist.exploration_matrices, owner.action_dist.exploration_mat = matrices, matrices[0]
        return draws, left - 1

    def _explore(self, actions: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The duals measured the policy with its exploration, so that is the policy that is kept."""
        space: Any = self._space
        if epsilon := self._member.epsilon:
            return np.where(
                rng.random(len(actions)) < epsilon, rng.integers(space.n, size=len(actions)), actions
            )
        if self._member.noise is not None:
            mean, deviation = self._member.noise
            noise = rng.normal(mean, deviation, actions.shape) * (space.high - space.low) / 2
            return np.clip(actions + noise, space.low, space.high).astype(actions.dtype)
        return actions
