"""A frozen copy of a policy, as plain data."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

Normalization = dict[str | None, tuple[np.ndarray, np.ndarray, float]]
"""VecNormalize's mean, deviation and clip, for each key of a Dict observation or else under None."""


@dataclass(frozen=True, eq=False)
class Member:
    """It has either `mlp` and `extra`, for the fast path, or a torch policy's `weights`."""

    round: int = 0
    normalization: Normalization = field(default_factory=dict)
    mlp: dict[str, Any] | None = None  # the arguments of `Mlp`
    extra: np.ndarray | None = None  # a Gaussian's log deviations
    weights: dict[str, Any] | None = None
    epsilon: float = 0.0  # the chance of a random action
    noise: tuple[np.ndarray, np.ndarray] | None = None  # the mean and deviation of added action noise

    def state_dict(self) -> dict[str, Any]:
        """The keywords that make it again."""
        return {name: value for name, value in vars(self).items() if value is not None}
