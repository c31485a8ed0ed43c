"""Collecting a batch of steps for `ARCPO`."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from safe_acrobot.agents.networks.distributions import Categorical, Distribution, Gaussian
from safe_acrobot.agents.training.arcpo.network import Network
from safe_acrobot.wrappers.batches import Observations, joined
from safe_acrobot.wrappers.cost_vec_env import CostVecEnv, Step


@dataclass
class Rollout:
    """T steps of N envs. Flat arrays have step t of env i in row t N + i.

    :param observations: Flat, with N more rows for where the envs stand at the end.
    :param old_distribution: The distribution that each action was drawn from.
    :param actions: Flat.
    :param neg_log_prob: Flat: -log π of each action.
    :param rewards_and_costs: Shape (T, N, 1 + n_costs). The learner gets it with the shaped costs in their place.
    :param dones: Shape (T, N).
    :param own_rewards: Shape (T, N). This and the next two are as in `CheckedStep`.
    :param ends: Shape (T, N).
    :param stepped: Shape (T, N).
    :param truncated: The rows at which a time limit ended an episode, in several arrays.
    :param final_observations: Those episodes' last observations, in the same arrays.
    """

    observations: Observations
    old_distribution: Distribution
    actions: np.ndarray
    neg_log_prob: np.ndarray
    rewards_and_costs: np.ndarray
    dones: np.ndarray
    own_rewards: np.ndarray
    ends: np.ndarray
    stepped: np.ndarray
    truncated: list[np.ndarray] = field(default_factory=list)
    final_observations: list[Observations] = field(default_factory=list)


def collect(
    cost_env: CostVecEnv,
    observations: Observations,
    n_steps: int,
    actor: Network,
    distribution: Categorical | Gaussian,
    rng: np.random.Generator,
    on_step: Callable[[np.ndarray, np.ndarray, Step], bool],
) -> tuple[Rollout, Observations, bool]:
    """Return the rollout, the latest observations, and False if `on_step` stopped it early."""
    all_observations = [observations]
    history = []
    truncated = []
    final_observations = []
    continue_training = True
    for t in range(n_steps):
        outputs, _ = actor.forward(actor.prepare(observations), keep_graph=False)
        actions = distribution.sample(outputs, rng)
        clipped = distribution.for_env(actions)
        step = cost_env.step(clipped)
        observations = step.observations
        all_observations.append(observations)
        history.append((outputs, actions, step.rewards, step.dones, *step.checked))
        if step.truncated is not None:
            truncated.append(t * len(actions) + step.truncated)
            final_observations.append(step.last_observations(step.truncated))
        continue_training = on_step(actions, clipped, step)
        if not continue_training:
            break

    outputs, actions, rewards, dones, own_rewards, costs, ends, stepped = map(
        np.concatenate, zip(*history, strict=True)
    )
    shape = len(history), cost_env.env.num_envs
    old_distribution = distribution.from_outputs(outputs)
    rollout = Rollout(
        observations=joined(all_observations),
        old_distribution=old_distribution,
        actions=actions,
        neg_log_prob=-distribution.log_prob(old_distribution, actions),
        rewards_and_costs=np.column_stack([rewards, costs]).reshape(*shape, -1),
        dones=dones.reshape(shape),
        own_rewards=own_rewards.reshape(shape),
        ends=ends.reshape(shape),
        stepped=stepped.reshape(shape),
        truncated=truncated,
        final_observations=final_observations,
    )
    return rollout, observations, continue_training
