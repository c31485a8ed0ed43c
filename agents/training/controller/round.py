"""What has been measured since the multipliers were last updated."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from safe_acrobot.agents.constraints.episodes import Episodes


@dataclass
class Round:
    """Each array is a sum over the round's steps, with an entry for the reward and then one for each step cost."""

    sizes: np.ndarray  # of |x|
    squares: np.ndarray  # of x²
    counts: np.ndarray  # of x ≠ 0
    sums: np.ndarray  # of x
    steps: int = 0
    finished: list[Episodes] = field(default_factory=list)

    @classmethod
    def empty(cls, n_costs: int) -> "Round":
        return cls(*np.zeros((4, 1 + n_costs)))

    def state_dict(self) -> dict[str, Any]:
        return {**vars(self), "finished": [episodes.table for episodes in self.finished]}

    @classmethod
    def restored(cls, state: dict[str, Any]) -> "Round":
        sums = {name: value for name, value in state.items() if name != "finished"}
        return cls(**sums, finished=[Episodes(table) for table in state["finished"]])

    @property
    def episodes(self) -> int:
        return sum(map(len, self.finished))

    def add_steps(self, shaped: np.ndarray) -> None:
        """Take in the rewards and the shaped costs, shape (n_steps, n_envs, 1 + n_shaped_costs)."""
        rows = shaped.reshape(-1, shaped.shape[2])[:, : len(self.sizes)]
        ones = np.ones(len(rows))  # a product with it is quicker than a sum along the long axis
        sizes = ones @ np.abs(rows)
        if not np.isfinite(sizes[0]):
            env = np.argwhere(~np.isfinite(shaped[..., 0]))[0, 1]
            raise ValueError(f"env {env}: expected a finite reward, found NaN or infinity")
        self.sizes += sizes
        self.sums += ones @ rows
        self.squares += np.einsum("ij,ij->j", rows, rows)
        self.counts += ones @ (rows != 0)
        self.steps += len(rows)
