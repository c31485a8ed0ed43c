"""Costs beside an SB3 replay buffer, so that every sampled reward uses the multipliers then in force."""

import zlib
from typing import Any

import numpy as np
from stable_baselines3 import HerReplayBuffer

from safe_acrobot.agents.constraints.limits import Limits
from safe_acrobot.agents.training.callback.hindsight import PenalizedRelabelling
from safe_acrobot.agents.training.controller.cost_shaper import CostShaper
from safe_acrobot.wrappers.goals import GoalEnv, check_costs_ignore_goal


class ShapedReplay:
    """Adds `costs` and `unshaped_rewards` to the buffer itself, so `save_replay_buffer` keeps them.

    Rewriting the rewards once a round gives the same batches as shaping each one, and leaves the buffer's
    class alone: n-step returns and Dict observations work as they do without it. A subclass or mixin would be
    plainer, but the user has built the buffer already, and its pickle would then need this package to load. SB3 has
    no hook on `add`, so a checksum of the last row shows whether steps were stored without the callback.
    """

    def __init__(self, buffer: Any, limits: Limits, penalty_weights: np.ndarray) -> None:
        self.buffer = buffer
        self._penalty_weights = penalty_weights
        self._own_costs: np.ndarray | float = np.nan  # of the pending step
        if not buffer.size():
            vars(buffer).pop("own_costs", None)
            buffer.unshaped_rewards = np.zeros_like(buffer.rewards)
            buffer.costs = np.zeros((*buffer.rewards.shape, len(penalty_weights)), np.float32)
            buffer.pending_costs = None
            buffer.last_costed = None
        fits = hasattr(buffer, "costs") and buffer.costs.shape[2] == len(penalty_weights)
        if fits:
            self.commit()
        if not fits or getattr(buffer, "last_costed", None) not in (None, self._last_step()):
            raise ValueError(
                "the replay buffer holds steps whose costs were not recorded, so their rewards cannot be "
                "shaped: call model.replay_buffer.reset() first"
            )
        if limits.is_peak.any() and not hasattr(buffer, "own_costs"):
            buffer.own_costs = np.full((*buffer.rewards.shape, len(limits)), np.nan, np.float32)
        self.reshape(penalty_weights)
        self._relabelling = None
        if isinstance(buffer, HerReplayBuffer):
            GoalEnv(buffer.env)  # type: ignore[arg-type]  # it refuses what cannot be relabelled
            self._relabelling = PenalizedRelabelling(buffer)

    def close(self) -> None:
        self.commit()
        if self._relabelling is not None:
            self._relabelling.remove()

    def _last_step(self) -> tuple[int, int]:
        """Changes when steps are stored, even if they bring the buffer round to the same place."""
        buffer = self.buffer
        at = self.buffer.pos - 1
        return at, zlib.crc32(buffer.rewards[at].tobytes() + buffer.actions[at].tobytes())

    def note(self, shaped: np.ndarray, own_costs: np.ndarray, ends: np.ndarray) -> None:
        """Take the step that SB3 is about to store. The buffer holds its reward and shaped costs, for a Ctrl-C."""
        self.commit()
        self.buffer.pending_costs = self.buffer.pos, shaped
        self._own_costs = own_costs
        if self._relabelling is not None and ends.any():
            check_costs_ignore_goal(self.buffer.env)

    def add_to_pending(self, rewards: np.ndarray) -> None:
        """Add these to the rewards of the step that was last noted."""
        at, shaped = self.buffer.pending_costs
        self.buffer.pending_costs = at, np.column_stack([shaped[:, 0] + rewards, shaped[:, 1:]])

    def commit(self) -> None:
        buffer = self.buffer
        if getattr(buffer, "pending_costs", None) is None:
            return
        at, shaped = buffer.pending_costs
        buffer.pending_costs = None
        # SB3 drops the step at which training is stopped.
        was_stored = buffer.pos == (at + 1) % buffer.buffer_size
        if was_stored:
            buffer.unshaped_rewards[at] = shaped[:, 0]
            buffer.costs[at] = shaped[:, 1:]
            if hasattr(buffer, "own_costs"):
                buffer.own_costs[at] = self._own_costs
            buffer.rewards[at] = shaped[:, 0] - shaped[:, 1:].dot(self._penalty_weights)
            buffer.last_costed = self._last_step()

    def reshape(self, penalty_weights: np.ndarray, shaper: CostShaper | None = None) -> None:
        """With a `shaper`, peaks are charged anew too, in the steps whose own costs are known."""
        self.commit()
        self._penalty_weights = penalty_weights
        buffer = self.buffer
        size = self.buffer.size()
        if shaper is not None and hasattr(buffer, "own_costs"):
            shaper.charge_peaks(buffer.costs[:size], buffer.own_costs[:size])
        buffer.rewards[:size] = buffer.unshaped_rewards[:size] - buffer.costs[:size] @ np.float32(
            penalty_weights
        )
        buffer.last_costed = self._last_step()
