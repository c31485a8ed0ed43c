"""A frozen copy of a policy, as plain data."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from safe_acrobot.agents.training_setup import WorstEpisodes, worst_of_all

Normalization = dict[str | None, tuple[np.ndarray, np.ndarray, float]]
"""VecNormalize's mean, deviation and clip, for each key of a Dict observation or else under None."""
ACTING = "normalization", "mlp", "extra", "weights", "epsilon", "noise", "noise_process", "noise_steps"


def _leaves(value: Any) -> Iterator[bytes]:
    if isinstance(value, dict | tuple | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _leaves(item)
    else:
        yield np.asarray(value).tobytes() if hasattr(value, "shape") else repr(value).encode()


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
    noise_steps: int = 0  # with gSDE: how long it keeps one draw of its noise
    worst: WorstEpisodes = field(
        default_factory=dict
    )  # its own so far, and those of the members it was made from
    trained_return: float | None = None  # in its round,
    trained_excess: float | None = None  # and the most by which it was then over a limit, in that one's unit
    noise_process: tuple[float, float, np.ndarray] | None = None  # Ornstein-Uhlenbeck's θ, dt and first value

    def state_dict(self) -> dict[str, Any]:
        """The keywords that make it again."""
        return {name: value for name, value in vars(self).items() if value is not None}

    def fingerprint(self) -> bytes:
        """The same for members that act alike."""
        return hashlib.sha256(b"".join(_leaves([getattr(self, name) for name in ACTING]))).digest()

    def having_seen(self, *records: WorstEpisodes) -> "Member":
        """A copy that also answers for these episodes."""
        return replace(self, worst=worst_of_all(self.worst, *records))
