"""Observations from a test's episodes, on which copies of the policy are checked."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from safe_acrobot.wrappers.batches import Observations, arrays_in, joined, row

MOST_ROWS = 1024
MOST_BYTES = 2_000_000
FEWEST_ROWS = 16  # however large an observation is


@dataclass(frozen=True, eq=False)
class ObservationSample:
    """A batch of raw observations, and the action masks that came with them, if any did."""

    observations: Any
    masks: np.ndarray | None = None

    def __len__(self) -> int:
        return len(arrays_in(self.observations)[0])


class Reservoir:
    """A uniform sample of the rows that it is offered, in bounded memory.

    Each row is an observation and a tag, such as its mask. Whenever the sample is full, half of it is dropped,
    and later rows are taken half as often.
    """

    def __init__(
        self, rng: np.random.Generator, most_rows: int = MOST_ROWS, most_bytes: float = MOST_BYTES
    ) -> None:
        self.rng = rng
        self._most_rows = most_rows
        self._most_bytes = most_bytes
        self._probability = 1.0
        self._size = 0
        self._kept: list[tuple[Any, np.ndarray]] = []

    def add(self, observations: Observations, tags: np.ndarray, wanted: np.ndarray) -> None:
        """Offer the rows of a batch for which `wanted` is true."""
        if not (count := self.rng.binomial(len(wanted), self._probability)):
            return  # as most steps of a long test do, so it must be quick
        rows = np.sort(self.rng.permutation(len(wanted))[:count])
        rows = rows[wanted[rows]]
        if not len(rows):
            return
        self._kept.append((row(observations, rows), tags[rows]))
        self._size += len(rows)
        row_bytes = sum(array[:1].nbytes for array in arrays_in(observations))
        while self._size > max(FEWEST_ROWS, min(self._most_rows, self._most_bytes / row_bytes)):
            kept_observations, kept_tags = self.table()
            half = np.sort(self.rng.permutation(self._size)[: self._size // 2])
            self._kept = [(row(kept_observations, half), kept_tags[half])]
            self._size = len(half)
            self._probability /= 2

    def table(self) -> tuple[Any, np.ndarray]:
        """The observations that were kept, and their tags."""
        return joined([observations for observations, _ in self._kept]), np.concatenate(
            [tags for _, tags in self._kept]
        )
