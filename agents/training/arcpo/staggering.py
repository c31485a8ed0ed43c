"""Spreading envs that run in lockstep over the episode, so that every rollout has all parts of one.

With episodes of one length, all the envs of a batch start and end together. A rollout that is shorter than an
episode then sees only one part of it, and the costs of whole episodes arrive only once in several updates.
"""

import numpy as np

from safe_acrobot.agents.training.controller.controller import LagrangeController


def envs_to_restart(controller: LagrangeController, n_envs: int, rollout_steps: int) -> np.ndarray:
    """A mask of the envs to reset now. Env i is reset once, when env 0 is i / n_envs of the way through an episode."""
    if controller.fixed_length <= rollout_steps or not controller.tracker.running.size:
        return np.zeros(n_envs, bool)
    steps_so_far = controller.tracker.unfinished.lengths
    in_lockstep = steps_so_far == steps_so_far[0]
    restart_steps = np.arange(n_envs) / n_envs * controller.fixed_length
    return in_lockstep & (restart_steps > 0) & (restart_steps <= steps_so_far)


def covers_an_episode(controller: LagrangeController, n_steps: int, n_envs: int, is_staggered: bool) -> bool:
    """Whether a rollout has all parts of an episode, so that its cost per step tells an episode's cost."""
    in_lockstep = controller.fixed_length > 0 and not is_staggered
    return (n_steps if in_lockstep else n_steps * n_envs) >= controller.scales.length
