"""The one place where steps become episodes, for training and for the certificate alike."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from safe_acrobot.agents.limits import KINDS
from safe_acrobot.agents.networks.kernels import compiled

SUM, MEAN, MAX, MIN, LAST = map(KINDS.index, ("sum", "mean", "max", "min", "last"))
CANCELLED = 1e-12  # what is left of 0.1 + 0.2 - 0.3 is rounding


class Episode(NamedTuple):
    reward: float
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
        """(episodes, K): each cost's sum, or the other number that its limit is on."""
        return self.table[:, 1:-1]

    @property
    def lengths(self) -> np.ndarray:
        return self.table[:, -1]

    def mean(self) -> Episode:
        means = Episodes(self.table.mean(0, keepdims=True))
        return Episode(float(means.returns[0]), means.costs[0], float(means.lengths[0]))


@compiled
def _follow(
    signals: np.ndarray,
    ended: np.ndarray,
    stepped: np.ndarray,
    running: np.ndarray,
    kinds: np.ndarray,
    discount: float,
    trail: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """A row of `running` is (return, each cost's number, length, the last step's discount) so far."""
    steps, envs, width = signals.shape
    totals, where, count = np.empty((ended.sum(), width + 1)), np.empty(ended.sum(), np.int64), 0
    for t in range(steps):
        for i in range(envs):
            if not stepped[t, i]:
                continue
            length = running[i, width]
            weight = 1.0 if length == 0 else running[i, width + 1] * discount
            running[i, 0] += signals[t, i, 0]
            for k in range(1, width):
                kind, cost, before = kinds[k - 1], signals[t, i, k], running[i, k]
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
                if trail.size:
                    trail[0, t, i, k - 1], trail[1, t, i, k - 1] = before if length else np.nan, after
            running[i, width] += 1
            running[i, width + 1] = weight
            if ended[t, i]:
                totals[count], where[count] = running[i, : width + 1], i
                running[i] = 0.0
                count += 1
    return totals, where


class Progress(NamedTuple):
    """What some steps did to the episodes."""

    finished: Episodes
    envs: np.ndarray  # where each of those ended
    before: np.ndarray  # (T, N, K) if traced: each cost's number so far, with NaN at an episode's start
    after: np.ndarray


class Tally:
    """Follows each env's episode across batches of steps. `discount` applies to sums alone."""

    def __init__(self, kinds: np.ndarray, discount: float) -> None:
        self.kinds, self.discount, self.running = kinds, discount, np.zeros((0, 0))
        self.partial = np.zeros(0, bool)  # the envs whose episode began unseen, or empty for none

    @property
    def unfinished(self) -> Episodes:
        return Episodes(self.running[:, :-1])

    def restart(self, partial: np.ndarray | None = None) -> None:
        """Forget the unfinished episodes. Those of `partial` envs go on, and will be left out when they end."""
        self.running = self.running[:0]
        self.partial = np.zeros(0, bool) if partial is None else partial.copy()

    def add(
        self, signals: np.ndarray, ended: np.ndarray, stepped: np.ndarray | None = None, traced: bool = False
    ) -> Progress:
        """Take the reward and costs (T, N, 1 + K), which steps ended an episode, and which were real (T, N)."""
        steps, count, width = signals.shape
        if self.running.shape != (count, width + 2):
            self.running = np.zeros((count, width + 2))
        stepped = np.ones_like(ended) if stepped is None else stepped
        trail = np.zeros((2, steps * traced, count, width - 1))
        table, envs = _follow(signals, ended, stepped, self.running, self.kinds, self.discount, trail)
        if len(self.partial) and len(envs):
            own, firsts = np.unique(envs, return_index=True)
            whole = np.delete(np.arange(len(envs)), firsts[self.partial[own]])
            table, envs, self.partial[own] = table[whole], envs[whole], False
        return Progress(Episodes(table), envs, trail[0], trail[1])
