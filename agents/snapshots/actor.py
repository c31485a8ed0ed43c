"""Playing one member, on raw observations."""

from typing import Any

import numpy as np
import torch

from safe_acrobot.agents.networks.distributions import distribution_for
from safe_acrobot.agents.networks.mlp import Mlp
from safe_acrobot.agents.policies import ActorPolicy
from safe_acrobot.agents.snapshots import exploration
from safe_acrobot.agents.snapshots.exploration import Memory
from safe_acrobot.agents.snapshots.member import Member
from safe_acrobot.agents.snapshots.normalizers import normalized
from safe_acrobot.agents.snapshots.spec import PolicySpec
from safe_acrobot.wrappers.batches import Observations


class Actor:
    """It explores as the member did in training, since that is the policy whose costs were measured."""

    def __init__(self, spec: PolicySpec, member: Member) -> None:
        self._space: Any = spec.action_space
        self._member = member
        self._network = None if member.mlp is None else Mlp(**member.mlp)
        if self._network is None:
            self._policy = spec.build(member)
            self._compiled = self._policy.compiled() if spec.policy_class is ActorPolicy else None
        else:
            self._distribution = distribution_for(self._space, np.asarray(member.log_std))

    def act(
        self,
        observations: Observations,
        rng: np.random.Generator,
        memory: Memory,
        starts: np.ndarray,
        deterministic: bool,
        masks: np.ndarray | None,
    ) -> tuple[np.ndarray, Memory]:
        """Return the actions for a batch of observations, and the memory for the next step.

        The memory is a recurrent policy's state, then gSDE's two arrays, then a noise process's one.
        """
        member = self._member
        observations = normalized(observations, member.normalization)
        if self._network is not None:
            outputs = self._network.forward(self._network.prepare(observations), keep_graph=False)[0]
            distribution = self._distribution
            actions = distribution.mode(outputs) if deterministic else distribution.sample(outputs, rng)
            return distribution.for_env(actions), ()

        if deterministic and self._compiled is not None:
            return self._compiled(observations), ()
        process: Memory = ()
        sde: Memory = ()
        if member.noise_process is not None and not deterministic:
            process = memory[-1:]
            memory = memory[:-1]
        if member.noise_steps:
            sde = exploration.hold_sde_noise(self._policy, member.noise_steps, memory[-2:], starts, rng)
            memory = memory[:-2]
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(int(rng.integers(2**63)))
            masking = {} if masks is None else {"action_masks": masks}
            actions, state = self._policy.predict(
                observations, memory or None, starts, deterministic, **masking
            )
        if member.epsilon and not deterministic:
            actions = exploration.epsilon_greedy(actions, member.epsilon, self._space.n, rng)
        if member.noise is not None and not deterministic:
            actions, process = exploration.add_action_noise(
                actions, member, self._space, process, starts, rng
            )
        return actions, (*(state or ()), *sde, *process)
