"""What has been measured since the duals last moved."""

from dataclasses import dataclass, field

import numpy as np

from safe_acrobot.agents.episodes import Episodes


@dataclass
class Round:
    """For the reward and then each dense charge, sums over its steps: of |x|, of x², and of x being non-zero."""

    sizes: np.ndarray
    squares: np.ndarray
    counts: np.ndarray
    sums: np.ndarray
    steps: int = 0
    finished: list[Episodes] = field(default_factory=list)

    @classmethod
    def empty(cls, costs: int) -> "Round":
        return cls(np.zeros(costs + 1), np.zeros(costs + 1), np.zeros(costs + 1), np.zeros(costs + 1))

    @property
    def episodes(self) -> int:
        return sum(map(len, self.finished))

    def add_steps(self, signals: np.ndarray) -> None:
        """The reward and the charges, (T, N, 1 + K or more)."""
        flat = signals.reshape(-1, signals.shape[2])[:, : len(self.sizes)]
        sizes = (ones := np.ones(len(flat))) @ np.abs(flat)
        if not np.isfinite(sizes[0]):
            env = np.argwhere(~np.isfinite(signals[..., 0]))[0, 1]
            raise ValueError(f"env {env}: expected a finite reward, found NaN or infinity")
        self.sizes += sizes
        self.sums += ones @ flat
        self.squares += np.einsum("ij,ij->j", flat, flat)
        self.counts += ones @ (flat != 0)
        self.steps += len(flat)
