"""Costs beside an SB3 replay buffer, so that every sampled reward uses the multipliers then in force."""

import zlib
from typing import Any

import numpy as np


class ShapedReplay:
    """Adds `costs` and `unshaped_rewards` to the buffer itself, so `save_replay_buffer` keeps them.

    Rewriting the rewards once a round gives the same batches as shaping each one, and leaves the buffer's
    class alone: n-step returns and Dict observations work as they do without it.
    """

    def __init__(self, buffer: Any, prices: np.ndarray) -> None:
        self.buffer, self._prices = buffer, prices
        if not buffer.size():
            buffer.unshaped_rewards = np.zeros_like(buffer.rewards)
            buffer.costs = np.zeros((*buffer.rewards.shape, len(prices)), np.float32)
            buffer.pending_costs = buffer.last_costed = None
        fits = hasattr(buffer, "costs") and buffer.costs.shape[2] == len(prices)
        if fits:
            self.commit()
        if not fits or getattr(buffer, "last_costed", None) not in (None, self._last_step()):
            raise ValueError(
                "the replay buffer holds steps whose costs were not recorded, so their rewards cannot be "
                "shaped: call model.replay_buffer.reset() first"
            )
        self.reshape(prices)

    def _last_step(self) -> tuple[int, int]:
        """Changes when steps are stored, even if they bring the buffer round to the same place."""
        buffer, at = self.buffer, self.buffer.pos - 1
        return at, zlib.crc32(buffer.rewards[at].tobytes() + buffer.actions[at].tobytes())

    def note(self, charged: np.ndarray) -> None:
        """The reward and charges of the step that SB3 is about to store. The buffer holds them, for a Ctrl-C."""
        self.commit()
        self.buffer.pending_costs = self.buffer.pos, charged

    def commit(self) -> None:
        buffer = self.buffer
        if getattr(buffer, "pending_costs", None) is None:
            return
        (at, charged), buffer.pending_costs = buffer.pending_costs, None
        if (
            buffer.pos == (at + 1) % buffer.buffer_size
        ):  # SB3 drops the step at which a callback stops training
            buffer.unshaped_rewards[at], buffer.costs[at] = charged[:, 0], charged[:, 1:]
            buffer.rewards[at] = charged[:, 0] - charged[:, 1:].dot(self._prices)
            buffer.last_costed = self._last_step()

    def reshape(self, prices: np.ndarray) -> None:
        self.commit()
        self._prices, buffer, size = prices, self.buffer, self.buffer.size()
        buffer.rewards[:size] = buffer.unshaped_rewards[:size] - buffer.costs[:size] @ np.float32(prices)
        buffer.last_costed = self._last_step()
