"""A snapshot of a policy as plain data: one member of an output policy."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from safe_acrobot.agents.constraints.record import WorstEpisodes, worst_of_all
from safe_acrobot.agents.storage import migrations

if TYPE_CHECKING:
    import torch

Normalization = dict[str | None, tuple[np.ndarray, np.ndarray, float]]
"""VecNormalize's mean, standard deviation and clip, for each key of a Dict observation or else under None."""
ACTING = "normalization", "tensors", "epsilon", "noise", "noise_process", "noise_steps"


def _leaves(value: object) -> Iterator[bytes]:
    if isinstance(value, dict | tuple | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _leaves(item)
    else:
        yield np.asarray(value).tobytes() if hasattr(value, "shape") else repr(value).encode()


@dataclass(frozen=True, eq=False)
class Member:
    """With its run's `PolicySpec`, it is all that an `Actor` needs.

    :param round: The round of training that it played.
    :param normalization: The VecNormalize statistics that it applies to observations.
    :param tensors: The part of its torch policy's state that its actions depend on.
    :param epsilon: The probability of a random action.
    :param noise: The mean and standard deviation of added action noise.
    :param noise_steps: With gSDE, for how many steps it keeps one draw of its noise.
    :param worst: Its worst episodes so far, and those of the members that it was made from.
    :param trained_return: Its mean return in its round.
    :param trained_excess: Its largest constraint violation in that round, as a fraction of the limit.
    :param noise_process: Ornstein-Uhlenbeck noise's θ, dt and first value.
    :param steps: Of training when it was taken, as the run's record counts them.
    """

    round: int = 0
    normalization: Normalization = field(default_factory=dict)
    tensors: dict[str, "torch.Tensor"] = field(default_factory=dict)
    epsilon: float = 0.0
    noise: tuple[np.ndarray, np.ndarray] | None = None
    noise_steps: int = 0
    worst: WorstEpisodes = field(default_factory=dict)
    trained_return: float | None = None
    trained_excess: float | None = None
    noise_process: tuple[float, float, np.ndarray] | None = None
    steps: float | None = None

    def state_dict(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value is not None}

    @classmethod
    def restored(cls, state: dict[str, Any]) -> "Member":
        return cls(**migrations.member_state(state))

    def fingerprint(self) -> bytes:
        """The same for members that act alike."""
        return hashlib.sha256(b"".join(_leaves([getattr(self, name) for name in ACTING]))).digest()

    def with_worst(self, *records: WorstEpisodes) -> "Member":
        """A copy with these episodes added to its record."""
        return replace(self, worst=worst_of_all(self.worst, *records))
