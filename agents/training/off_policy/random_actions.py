"""The actions of a warm-up that has no `warmup_policy`."""

import numpy as np

from safe_acrobot.agents.storage.attributes import StoredAttributes
from safe_acrobot.agents.training.off_policy.actions import BoxActions, DiscreteActions

LONGEST_HOLD = 0.05  # of the steps so far, for an action of one dimension


class RandomActions(StoredAttributes):
    """Each dimension of a continuous action is held for a random time, which is uniform in its logarithm.

    Fresh noise at every step averages out in a system with inertia. It would stay where it started, and the agent
    would settle on doing nothing. But holds of many joints mostly topple a robot, which then learns to move on its
    back. So they shorten quickly with the number of dimensions.
    """

    def __init__(self) -> None:
        self._held = np.zeros((0, 0), np.float32)
        self._steps_left: np.ndarray = np.zeros((0, 0))

    def next(
        self, actions: BoxActions | DiscreteActions, starts: np.ndarray, steps: int, rng: np.random.Generator
    ) -> np.ndarray:
        """A stored action for each env. `starts` says which begin an episode, and `steps` is of the run so far."""
        fresh = actions.random(len(starts), rng)
        if isinstance(actions, DiscreteActions):
            return fresh
        if self._held.shape != fresh.shape:
            self._held, self._steps_left = fresh, np.zeros(fresh.shape)
        is_due = (self._steps_left < 1) | starts
        holds = (1 + LONGEST_HOLD * steps / actions.n_inputs**3) ** rng.random(fresh.shape)
        self._held = np.where(is_due, fresh, self._held)
        self._steps_left = np.where(is_due, holds, self._steps_left) - 1
        return self._held
