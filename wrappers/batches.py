"""Batches of observations: an array, or for a Dict or a Tuple space a dict or a tuple of batches."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

Observations: TypeAlias = Any


def mapped(function: Callable[..., Any], *batches: Observations) -> Observations:
    """Apply a function to the corresponding arrays of several batches."""
    first = batches[0]
    if isinstance(first, dict):
        return {key: mapped(function, *(batch[key] for batch in batches)) for key in first}
    if isinstance(first, tuple):
        return tuple(mapped(function, *parts) for parts in zip(*batches, strict=True))
    return function(*batches)


def arrays_in(observations: Observations) -> list[np.ndarray]:
    """Those that hold numbers."""
    if isinstance(observations, dict | tuple):
        parts = observations.values() if isinstance(observations, dict) else observations
        return [array for part in parts for array in arrays_in(part)]
    is_numeric = isinstance(observations, np.ndarray) and observations.dtype.kind in "biuf"
    return [observations] if is_numeric else []


def row(observations: Observations, env: int | np.ndarray | slice) -> Observations:
    """Part of a batch, by an index, an array of indices or a slice."""
    if isinstance(observations, dict | tuple):
        return mapped(lambda part: row(part, env), observations)
    if isinstance(env, np.ndarray):
        return observations.take(env, 0)  # several times quicker than indexing
    return observations[env]


def copied(observations: Observations) -> Observations:
    """With copies of its arrays. It takes batched infos too."""
    if isinstance(observations, np.ndarray):
        return observations.copy()
    return mapped(copied, observations) if isinstance(observations, dict | tuple) else observations


def stacked(observations: list[Observations]) -> Observations:
    return mapped(lambda *parts: np.stack(parts), *observations)


def joined(batches: list[Observations]) -> Observations:
    return mapped(lambda *parts: np.concatenate(parts), *batches)


def is_finite(observations: Observations) -> bool:
    if not isinstance(observations, np.ndarray):
        return all(map(is_finite, arrays_in(observations)))
    # The product is several times quicker than `isfinite`, which is left for when it overflows.
    return (
        observations.dtype.kind != "f"
        or math.isfinite(np.vdot(observations, observations))
        or bool(np.isfinite(observations).all())
    )
