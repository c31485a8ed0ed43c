"""The one place where steps become episodes, for training and for the certificate alike."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from safe_acrobot.agents.networks.kernels import compiled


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
        """(episodes, K)."""
        return self.table[:, 1:-1]

    @property
    def lengths(self) -> np.ndarray:
        return self.table[:, -1]

    def mean(self) -> Episode:
        means = Episodes(self.table.mean(0, keepdims=True))
        return Episode(float(means.returns[0]), means.costs[0], float(means.lengths[0]))


@compiled
def _totals(
    signals: np.ndarray, ended: np.ndarray, running: np.ndarray, discount: float
) -> tuple[np.ndarray, np.ndarray]:
    """A row of `running` is (return, costs, length, the last step's discount) so far."""
    steps, envs, width = signals.shape
    totals, where, count = np.empty((ended.sum(), width + 1)), np.empty(ended.sum(), np.int64), 0
    for t in range(steps):
        for i in range(envs):
            weight = 1.0 if running[i, width] == 0 else running[i, width + 1] * discount
            running[i, 0] += signals[t, i, 0]
            for k in range(1, width):
                running[i, k] += weight * signals[t, i, k]
            running[i, width] += 1
            running[i, width + 1] = weight
            if ended[t, i]:
                totals[count], where[count] = running[i, : width + 1], i
                running[i] = 0.0
                count += 1
    return totals, where


class Tally:
    """Follows each env's episode across batches of steps."""

    def __init__(self, discount: float) -> None:
        self.discount, self.running = discount, np.zeros((0, 0))

    @property
    def unfinished(self) -> Episodes:
        return Episodes(self.running[:, :-1])

    def restart(self) -> None:
        """The envs have been reset."""
        self.running = self.running[:0]

    def add(self, signals: np.ndarray, ended: np.ndarray) -> tuple[Episodes, np.ndarray]:
        """Take the reward and costs (T, N, 1 + K). Returns the episodes that ended, and the env of each."""
        if self.running.shape != (shape := (signals.shape[1], signals.shape[2] + 2)):
            self.running = np.zeros(shape)
        table, envs = _totals(signals, ended, self.running, self.discount)
        return Episodes(table), envs
