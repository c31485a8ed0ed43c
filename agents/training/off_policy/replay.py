"""A replay buffer that keeps the reward and each cost apart, and samples n-step returns of all of them."""

from typing import Any, NamedTuple

import numpy as np
import psutil

from safe_acrobot.agents.networks.kernels import compiled

f32 = np.float32


class Rows(NamedTuple):
    """Steps, one in each row."""

    observations: np.ndarray  # flat
    actions: np.ndarray  # as `BoxActions` or `DiscreteActions` stores them
    shaped: np.ndarray  # the reward, and then the shaped costs
    costs: np.ndarray  # the env's own
    next_observations: np.ndarray
    terminated: np.ndarray
    gaps: np.ndarray  # how many rows later the episode's next step is, or 0 if it is not there

    def part(self, rows: np.ndarray | slice) -> "Rows":
        return Rows(*(array[rows] for array in self))


class Batch(NamedTuple):
    """Observations have a row for each sample, and the others a column."""

    observations: np.ndarray
    actions: np.ndarray
    returns: np.ndarray  # of the reward and the shaped costs, over n steps or to the episode's end
    discounts: np.ndarray  # of the values at `last_observations`, or 0 where the episode terminated
    last_observations: np.ndarray


@compiled
def _n_step_returns(
    shaped: np.ndarray,
    terminated: np.ndarray,
    gaps: np.ndarray,
    rows: np.ndarray,
    n_steps: int,
    gamma: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    returns = np.zeros((shaped.shape[1], len(rows)), f32)
    discounts, last_rows = np.ones(len(rows), f32), rows.copy()
    for i, row in enumerate(rows):
        for step in range(n_steps):
            for k in range(len(returns)):
                returns[k, i] += discounts[i] * shaped[row, k]
            discounts[i] *= 0.0 if terminated[row] else gamma
            if not gaps[row] or step == n_steps - 1:
                break
            row = (row + gaps[row]) % len(gaps)
        last_rows[i] = row
    return returns, discounts, last_rows


class Replay:
    """The latest `most_rows` steps. SB3's buffers have one reward, and no place for HER's rows between an env's own.

    :param most_rows: Memory is taken only for as many as are reserved.
    :param widths: Of the observations, the actions, `Rows.shaped` and the costs.
    """

    def __init__(self, most_rows: int, widths: tuple[int, int, int, int]) -> None:
        self.most_rows = most_rows
        floats = [np.zeros((0, width), f32) for width in (*widths, widths[0])]
        self._rows = Rows._make([*floats, np.zeros(0, bool), np.zeros(0, np.int32)])
        self.count = 0  # of all the rows that were ever added

    def __len__(self) -> int:
        return min(self.count, self.most_rows)

    @property
    def held(self) -> Rows:
        """Views of the rows in use."""
        return self._rows.part(slice(len(self)))

    def latest(self, count: int, most: int | None = None) -> Rows:
        """Copies of that many rows, or of the `most` that are evenly spread among them."""
        count = min(count, len(self))
        return self._rows.part(
            np.arange(self.count - count, self.count, 1 + count // (most or count + 1)) % self.most_rows
        )

    def reserve(self, more_rows: float) -> None:
        """Make room for this many more rows, or raise if they cannot fit."""
        rows = int(min(self.count + more_rows, self.most_rows))
        if rows <= len(self._rows.gaps):
            return
        row_bytes = sum(array.itemsize * int(np.prod(array.shape[1:])) for array in self._rows)
        if rows * row_bytes > (free := psutil.virtual_memory().available):
            raise ValueError(
                f"a replay buffer of {rows:,} steps needs {rows * row_bytes / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB "
                f"of memory is free: pass buffer_size={free // 2 // row_bytes:_} or less"
            )
        held = self.held
        self._rows = Rows(*(np.zeros((rows, *array.shape[1:]), array.dtype) for array in held))
        for array, old in zip(self._rows, held, strict=True):
            array[: len(old)] = old

    def add(self, rows: Rows) -> None:
        count = len(rows.gaps)
        if self.count + count > len(self._rows.gaps):
            self.reserve(count + self.count // 8)
        places = np.arange(self.count, self.count + count) % self.most_rows
        for array, new in zip(self._rows, rows, strict=True):
            array[places] = new
        self.count += count

    def link(self, earlier: np.ndarray, later: np.ndarray) -> None:
        """Each `later` row is the step after its `earlier` one. Rows go by `count`, and -1 is none."""
        is_held = earlier >= self.count - len(self)
        self._rows.gaps[earlier[is_held] % self.most_rows] = (later - earlier)[is_held]

    def sample(self, size: int, n_steps: int, gamma: float, rng: np.random.Generator) -> Batch:
        held = self._rows
        rows = rng.integers(len(self), size=size)
        returns, discounts, last = _n_step_returns(
            held.shaped, held.terminated, held.gaps, rows, n_steps, gamma
        )
        return Batch(
            held.observations.take(rows, 0),
            held.actions.take(rows, 0).T,
            returns,
            discounts,
            held.next_observations.take(last, 0),
        )

    def state_dict(self) -> dict[str, Any]:
        """The rows go from the oldest to the latest."""
        rows = self.held if self.count <= self.most_rows else self.latest(len(self))
        return {"rows": rows._asdict(), "count": self.count}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """The buffer may have had another size."""
        rows = Rows(**state["rows"]).part(slice(-self.most_rows, None))
        self.count = 0
        self.reserve(len(rows.gaps))
        if len(rows.gaps) == self.most_rows:
            self.count = int(state["count"]) - self.most_rows
        self.add(rows)
