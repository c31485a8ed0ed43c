"""The episodes of a test. A sequential report keeps them, so that a later call can extend it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from safe_acrobot.agents.constraints.episodes import Episodes


@dataclass(frozen=True, eq=False)
class Evidence:
    """The fields' names are keys in stored files.

    :param table: That of the `Episodes`, in the order in which they started.
    :param members: Which member played each.
    :param envs: Which env. Those of each call of `evaluate` have numbers of their own.
    :param checksums: Of each one's first and last observation, shape (n_episodes, 2).
    :param worst: For each limit, the worst signed statistic on record, which includes these episodes.
    :param cut: How many more episodes the budget cut short. Since those tend to be long, they count as the worst.
    :param calls: How many calls played them.
    :param terms: What an extension must keep: the policy, the env, the limits and the other arguments.
    """

    table: np.ndarray
    members: np.ndarray
    envs: np.ndarray
    checksums: np.ndarray
    worst: np.ndarray
    cut: int = 0
    calls: int = 1
    terms: dict[str, Any] = field(default_factory=dict)

    @property
    def episodes(self) -> Episodes:
        return Episodes(self.table)

    def followed_by(self, later: "Evidence") -> "Evidence":
        return Evidence(
            np.concatenate([self.table, later.table]),
            np.concatenate([self.members, later.members]),
            np.concatenate([self.envs, later.envs + self.envs.max() + 1]),
            np.concatenate([self.checksums, later.checksums]),
            np.maximum(self.worst, later.worst),
            self.cut + later.cut,
            self.calls + later.calls,
            later.terms,
        )
