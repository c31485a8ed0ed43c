"""The one place where steps become episodes, for training and for tests alike."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from safe_acrobot.agents.constraints.limits import KINDS
from safe_acrobot.agents.networks.kernels import compiled

SUM, MEAN, MAX, MIN, LAST = map(KINDS.index, ("sum", "mean", "max", "min", "last"))
CANCELLED = 1e-12  # what is left of 0.1 + 0.2 - 0.3 is rounding


class Episode(NamedTuple):
    episode_return: float
    costs: np.ndarray
    length: float


@dataclass(frozen=True)
class Episodes:
    """Finished episodes. `table` is the kernel's layout, and the stored one: read it through the names."""

    table: np.ndarray

    @classmethod
    def joined(cls, parts: Sequence["Episodes"]) -> "Episodes":
        return cls(np.concatenate([part.table for part in parts]))

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, rows: np.ndarray) -> "Episodes":
        return Episodes(self.table[rows])

    @property
    def returns(self) -> np.ndarray:
        return self.table[:, 0]

    @property
    def costs(self) -> np.ndarray:
        """Shape (n_episodes, n_costs): each cost's sum, or the other statistic that its limit is on."""
        return self.table[:, 1:-1]

    @property
    def lengths(self) -> np.ndarray:
        return self.table[:, -1]

    def mean(self) -> Episode:
        means = Episodes(self.table.mean(0, keepdims=True))
        return Episode(float(means.returns[0]), means.costs[0], float(means.lengths[0]))


@compiled
def _accumulate(
    rewards_and_costs: np.ndarray,
    dones: np.ndarray,
    stepped: np.ndarray,
    running: np.ndarray,
    kinds: np.ndarray,
    discount: float,
    history: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """A row of `running` is (return, each cost's statistic, length, the last step's discount) so far."""
    steps, envs, width = rewards_and_costs.shape
    totals = np.empty((dones.sum(), width + 1))
    where = np.empty(dones.sum(), np.int64)
    count = 0
    for t in range(steps):
        for i in range(envs):
            if not stepped[t, i]:
                continue
            length = running[i, width]
            weight = 1.0 if length == 0 else running[i, width + 1] * discount
            running[i, 0] += rewards_and_costs[t, i, 0]
            for k in range(1, width):
                kind = kinds[k - 1]
                cost = rewards_and_costs[t, i, k]
                before = running[i, k]
                if kind == SUM:
                    after = before + weight * cost
                    if abs(after) < CANCELLED * abs(before):
                        after = 0.0
                elif length == 0 or kind == LAST:
                    after = cost
                elif kind == MEAN:
                    after = before + (cost - before) / (length + 1)
                else:
                    after = max(before, cost) if kind == MAX else min(before, cost)
                running[i, k] = after
                if history.size:
                    history[0, t, i, k - 1] = before if length else np.nan
                    history[1, t, i, k - 1] = after
            running[i, width] += 1
            running[i, width + 1] = weight
            if dones[t, i]:
                totals[count] = running[i, : width + 1]
                where[count] = i
                running[i] = 0.0
                count += 1
    return totals, where


class TrackedSteps(NamedTuple):
    """What some steps did to the episodes."""

    finished: Episodes
    envs: np.ndarray  # where each of those ended
    before: np.ndarray  # with a history: each statistic before each step, or NaN at an episode's start
    after: np.ndarray  # and after each step. Both have the shape (n_steps, n_envs, n_costs).


class EpisodeTracker:
    """Follows each env's episode across batches of steps. `discount` applies to sums alone."""

    def __init__(self, kinds: np.ndarray, discount: float) -> None:
        self.kinds = kinds
        self.discount = discount
        self.running = np.zeros((0, 0))
        self.partial = np.zeros(0, bool)  # the envs whose episode began unseen, or empty for none

    @property
    def unfinished(self) -> Episodes:
        return Episodes(self.running[:, :-1])

    def restart(self, partial: np.ndarray | None = None) -> None:
        """Forget the unfinished episodes. Those of `partial` envs go on, and will be left out when they end."""
        self.running = self.running[:0]
        self.partial = np.zeros(0, bool) if partial is None else partial.copy()

    def add(
        self,
        rewards_and_costs: np.ndarray,
        dones: np.ndarray,
        stepped: np.ndarray | None = None,
        with_history: bool = False,
    ) -> TrackedSteps:
        """Take in steps.

        :param rewards_and_costs: Shape (n_steps, n_envs, 1 + n_costs).
        :param dones: Which steps ended an episode, shape (n_steps, n_envs).
        :param stepped: Which steps were real, and not spent on a reset. By default, all.
        :param with_history: Whether to return the statistics before and after every step.
        """
        steps, count, width = rewards_and_costs.shape
        if self.running.shape != (count, width + 2):
            self.running = np.zeros((count, width + 2))
        stepped = np.ones_like(dones) if stepped is None else stepped
        history = np.zeros((2, steps if with_history else 0, count, width - 1))
        table, envs = _accumulate(
            rewards_and_costs, dones, stepped, self.running, self.kinds, self.discount, history
        )
        if len(self.partial) and len(envs):
            distinct, firsts = np.unique(envs, return_index=True)
            whole = np.delete(np.arange(len(envs)), firsts[self.partial[distinct]])
            table = table[whole]
            envs = envs[whole]
            self.partial[distinct] = False
        return TrackedSteps(Episodes(table), envs, history[0], history[1])
