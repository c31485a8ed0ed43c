"""Collecting a batch of steps for `ARCPO`."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from safe_acrobot.agents.networks.distributions import Categorical, Gaussian
from safe_acrobot.agents.policies import Network
from safe_acrobot.wrappers.stepper import Step, Stepper, joined


@dataclass
class Rollout:
    """T steps of N envs. Flat arrays have step t of env i in row t N + i."""

    observations: Any  # flat, with N more rows for where the envs stand at the end
    frozen: Any  # the distribution that each action was drawn from
    actions: np.ndarray  # flat
    surprise: np.ndarray  # flat: -log π of each action
    signals: np.ndarray  # (T, N, 1 + K): the reward and the costs, which the learner gets as charges
    ended: np.ndarray  # (T, N)
    stepped: np.ndarray  # (T, N): false where the env spent the step on a reset
    cut_short: list[np.ndarray] = field(default_factory=list)  # the rows that a time limit ended
    final_observations: list[Any] = field(default_factory=list)  # and where those episodes stood


def collect(
    stepper: Stepper,
    observations: Any,
    steps: int,
    actor: Network,
    distribution: Categorical | Gaussian,
    rng: np.random.Generator,
    on_step: Callable[[np.ndarray, Step], bool],
) -> tuple[Rollout, Any, bool]:
    """Returns the rollout, the latest observations, and False if `on_step` stopped it early."""
    seen, history, cut_short, finals, going = [observations], [], [], [], True
    for t in range(steps):
        outputs = actor.forward(actor.prepare(observations), False)[0]
        actions = distribution.sample(outputs, rng)
        step = stepper.step(distribution.for_env(actions))
        observations = step.observations
        seen.append(observations)
        history.append((outputs, actions, step.rewards, step.costs, step.ended, step.stepped))
        if step.cut_short is not None:
            cut_short.append(t * len(actions) + step.cut_short)
            finals.append(step.final_observations)
        if not (going := on_step(actions, step)):
            break
    outputs, actions, rewards, costs, ended, stepped = map(np.concatenate, zip(*history, strict=True))
    shape = len(history), stepper.env.num_envs
    signals = np.column_stack([rewards, costs]).reshape(*shape, -1)
    frozen = distribution.at(outputs)
    surprise = -distribution.log_prob(frozen, actions)
    rollout = Rollout(
        joined(seen),
        frozen,
        actions,
        surprise,
        signals,
        ended.reshape(shape),
        stepped.reshape(shape),
        cut_short,
        finals,
    )
    return rollout, observations, going
