"""Inputs that tell the critic when an observation is near the lowest or the highest value that it has had.

A cost often begins at an extreme of one reading: a hazard that is very close, or a speed that is very high. After
normalisation, that last stretch of the reading's range is a small part of one input among many, and a network needs
millions of steps to find it. So each reading gives two more inputs, which are about 0 over most of its range and
rise steeply at one end of it.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from safe_acrobot.agents.networks import kernels
from safe_acrobot.agents.networks.matmul import inline
from safe_acrobot.agents.networks.mlp import INPUT_CLIP, Mlp
from safe_acrobot.compiling import cached

INPUTS_PER_READING = 3  # its normalised value, and how near it is to each end of its range
POWER = 16  # of the position in the range: a feature halves with every 4% of the range
HEIGHT = 4.0  # of a feature at the end of the range: its variance is then nearer that of a normalised input
SMALLEST_RANGE = 1e-4  # so that rounding errors in a constant reading give no features
SMALLEST_POSITION = 0.25  # its power is as good as 0, and much smaller ones are slow to compute with
f32: Any = np.float32


@inline
def features(reading: float, low: float, high: float) -> tuple[float, float]:
    """How near a reading is to the top of its range, and to the bottom."""
    scale = f32(1) / (max(high - low, f32(0)) + f32(SMALLEST_RANGE))
    from_low = min(max((reading - low) * scale, f32(SMALLEST_POSITION)), f32(1))
    from_high = min(max((high - reading) * scale, f32(SMALLEST_POSITION)), f32(1))
    return f32(HEIGHT) * from_low**POWER, f32(HEIGHT) * from_high**POWER


@cached(error_model="numpy")
def _with_range_features(
    normalized: np.ndarray, readings: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    n_rows, size = readings.shape
    inputs = np.empty((n_rows, INPUTS_PER_READING, size), f32)
    for i in range(n_rows):
        for j in range(size):
            inputs[i, 0, j] = normalized[i, j]
            inputs[i, 1, j], inputs[i, 2, j] = features(readings[i, j], low[j], high[j])
    return inputs.reshape(n_rows, INPUTS_PER_READING * size)


class RangeMlp(Mlp):
    """An `Mlp` on normalised observations and their range features. `RangeExtractor` is the reference for those.

    :param statistics: The mean, scale, lowest and highest value of each reading. They may change in place.
    """

    def __init__(
        self, parameters: np.ndarray, sizes: Sequence[int], activation: int, statistics: Sequence[np.ndarray]
    ) -> None:
        super().__init__(parameters, sizes, activation)
        self._statistics = statistics

    def prepare(self, observations: np.ndarray) -> np.ndarray:
        mean, scale, low, high = self._statistics
        readings = np.ascontiguousarray(observations, f32).reshape(len(observations), len(mean))
        normalized = kernels.normalized(readings, mean, scale, INPUT_CLIP)
        return _with_range_features(normalized, readings, low, high)
