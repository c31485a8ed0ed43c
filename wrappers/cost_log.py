"""Following one key of `info` from its source, through wrappers that may step more often than they report."""

from collections.abc import Mapping
from typing import Any

import numpy as np


def as_plain(value: Any) -> Any:
    """A copy of a cost in Python's own numbers, lists and dicts, which can be compared with `==`."""
    if isinstance(value, Mapping):
        return {name: as_plain(part) for name, part in value.items()}
    if isinstance(value, list | tuple):
        return [as_plain(part) for part in value]
    return value.tolist() if hasattr(value, "tolist") else value


def _flat(value: Any) -> np.ndarray:
    if isinstance(value, dict):
        return np.hstack([_flat(value[name]) for name in sorted(value, key=str)])
    return np.ravel(value).astype(float)


def _matches(cost: Any, inner: list[Any]) -> np.ndarray:
    """Which parts of a cost are the sum of the `inner` ones, in the first row, or another summary, in the others."""
    try:
        table = np.array([_flat(each) for each in inner])
        summaries = [table.sum(0), table[0], table[-1], table.max(0), table.min(0), table.mean(0)]
        return np.isclose(summaries, _flat(cost), rtol=1e-5, atol=1e-6 * np.abs(table).max(0), equal_nan=True)
    except (TypeError, ValueError):
        return np.zeros((1, 1), bool)


class CostLog:
    """The costs of the source's steps that have not been handed on yet.

    Layers are known by their depth, which is 0 for the outermost.

    :param key: Of `info`.
    :param source_depth: That of a wrapper that is known to write this key. What lies deeper does not count.
    """

    def __init__(self, key: str, source_depth: int) -> None:
        self.key = key
        self.source_depth = source_depth
        self.costs: list[Any] = []
        self.fault: str | None = None
        self.changed_by: tuple[int, str] | None = None  # the outermost wrapper that has changed a cost
        self._summing = set[int]()
        self._last_depth = 0  # of the latest layer whose step returned
        self._latest: tuple[int, Any] = (
            -1,
            None,
        )  # where its step began in the log, and the cost that it gave
        self._reset_depth = -1  # the same, for costs that came during a reset

    def note_step(self, depth: int, wrapper: str, start: int, info: Mapping[str, Any]) -> None:
        """Take in the `info` that a layer's step returned. The log had `start` costs when that step began."""
        if depth > self.source_depth or self.key not in info:
            return
        self._last_depth = depth
        cost = as_plain(info[self.key])
        inner = self.costs[start:]
        below_start, below = self._latest
        self._latest = start, cost
        if inner and below_start == start and cost != below and self._is_whole(below, inner):
            self.changed_by = min(self.changed_by or (depth, wrapper), (depth, wrapper))
            self.costs[start:] = [cost]
        elif len(inner) <= 1 or self._is_summed(depth, wrapper, cost, inner):
            self.costs[start:] = [cost]

    @staticmethod
    def _is_whole(cost: Any, inner: list[Any]) -> bool:
        """Whether nothing of the `inner` costs is missing from `cost`."""
        return len(inner) == 1 or bool(_matches(cost, inner)[0].all())

    def _is_summed(self, depth: int, wrapper: str, cost: Any, inner: list[Any]) -> bool:
        """Whether a wrapper adds up the costs of its steps. If it passes on one of them, all are kept."""
        if depth not in self._summing and cost == inner[-1]:
            return False
        matches = _matches(cost, inner)
        if not matches.any(0).all():
            self._refuse(f"{wrapper} reports {cost} for {len(inner)} steps of the env, which had {inner}")
        elif not matches[0].all():
            self._summing.discard(depth)
        elif not matches[1:].all(1).any():
            self._summing.add(depth)
        return depth in self._summing

    def note_reset(self, start: int) -> None:
        """A reset has returned. The log had `start` costs when it began."""
        if any(
            np.any(list(cost.values()) if isinstance(cost, dict) else cost) for cost in self.costs[start:]
        ):
            self._reset_depth = max(self._reset_depth, self._last_depth)

    def take(self, count: int | None) -> list[Any]:
        """Hand on the first `count` costs, or all."""
        if self.changed_by is not None and self.changed_by[0] < self._reset_depth:
            self._refuse(f"{self.changed_by[1]} changes the cost, but misses the steps that a reset takes")
        taken = self.costs[:count]
        del self.costs[:count]
        return taken

    def _refuse(self, problem: str) -> None:
        self.fault = self.fault or (
            f'info["{self.key}"] cannot be counted at every step: {problem}. Change the cost inside any wrapper '
            "that takes steps of its own, or make that wrapper sum it. For a new cost outside, use AddCost."
        )
