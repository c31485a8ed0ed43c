"""Costs beside an SB3 replay buffer, so that every sampled reward uses the multipliers then in force."""

from typing import Any

import numpy as np


class ShapedReplay:
    """Adds `costs` and `unshaped_rewards` to the buffer itself, so `save_replay_buffer` keeps them.

    Rewriting the rewards once a round gives the same batches as shaping each one, and leaves the buffer's
    class alone: n-step returns and Dict observations work as they do without it.
    """

    def __init__(self, buffer: Any, size: int) -> None:
        self.buffer = buffer
        if not hasattr(buffer, "costs"):
            if buffer.size():
                raise ValueError(
                    "the replay buffer holds steps whose costs were not recorded, so their rewards cannot be "
                    "shaped: call model.replay_buffer.reset() first"
                )
            self.buffer.unshaped_rewards = np.zeros_like(buffer.rewards)
            self.buffer.costs = np.zeros((*buffer.rewards.shape, size), np.float32)
        self._multipliers = np.zeros(size)
        self._pending: tuple[int, np.ndarray, np.ndarray] | None = None

    def note(self, rewards: np.ndarray, costs: np.ndarray) -> None:
        """The step that SB3 is about to store."""
        self.commit()
        self._pending = self.buffer.pos, rewards, costs

    def commit(self) -> None:
        if self._pending is None:
            return
        (at, rewards, costs), self._pending = self._pending, None
        if self.buffer.pos == at:  # another callback stopped training, and SB3 dropped the step
            return
        self.buffer.unshaped_rewards[at], self.buffer.costs[at] = rewards, costs
        penalty = costs.dot(self._multipliers)
        if (abs(self.buffer.rewards[at] + penalty - rewards) > 1e-4 * (abs(rewards) + abs(penalty))).any():
            raise ValueError(
                "a wrapper outside the Lagrangian one changes rewards, so replayed rewards cannot follow the "
                "multipliers: make the Lagrangian wrapper the last to touch them, or let the callback add it"
            )

    def reshape(self, multipliers: np.ndarray) -> None:
        self.commit()
        self._multipliers, buffer, size = multipliers, self.buffer, self.buffer.size()
        buffer.rewards[:size] = buffer.unshaped_rewards[:size] - buffer.costs[:size] @ np.float32(multipliers)
