"""Each variable's scale and each function's tolerance. They follow from the functions, whatever the user's units."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from safe_acrobot.agents.exact.convex.functions import Functions

RELATIVE = 1e-6  # the tolerance, as a fraction of the objective's value and of each variable
FINEST = 1e-8  # of the objective's value: differences cannot show less
DIGITS = 1e-11  # of a variable: nor can they show less than this
FLAT = 1e-9  # of a function's changes nearby: the tolerance of one that has no size of its own
RUNG = 4.0  # scales are found to within this factor
RUNGS = 128  # and no further than so many from the last one


class Units(NamedTuple):
    scale: np.ndarray  # of each variable
    changes: np.ndarray  # of each function, on that scale
    tolerances: np.ndarray  # for the objective's gap, then for each constraint


def _changes(functions: Functions, x: np.ndarray, values: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """For each variable and function: the lesser change from a step to either side, and its linear part."""
    changes = np.zeros((2, len(x), len(values)))
    for i in np.flatnonzero(steps).tolist():
        has_room = [x[i] - functions.low[i] >= steps[i] / 2, functions.high[i] - x[i] >= steps[i] / 2]
        moved = (functions.sides(x, i, steps[i]) - values)[has_room]
        changes[:, i] = np.nan_to_num(np.abs(moved).min(0, initial=np.inf), posinf=0)
        if len(moved) == 2:
            changes[1, i] = np.fmin(changes[1, i], np.abs(moved[1] - moved[0]) / 2)
    return changes


def _shortest(guess: float, holds: Callable[[float], bool]) -> float | None:
    """The shortest step at which a condition holds. None if it holds at all steps, or at none."""
    first = holds(guess)
    near, far = 0, -1 if first else 1
    while holds(guess * RUNG**far) == first:
        if abs(far) >= RUNGS:
            return None
        near, far = far, 2 * far
    while abs(far - near) > 1:
        middle = (near + far) // 2
        near, far = (middle, far) if holds(guess * RUNG**middle) == first else (near, middle)
    return float(guess * RUNG ** max(near, far))


def _scale(
    functions: Functions, x: np.ndarray, values: np.ndarray, sizes: np.ndarray, i: int, guess: float
) -> float:
    """How far variable i goes before the objective changes by its size, or it is stopped on both sides."""
    moved = cache(lambda step: functions.sides(x, i, step) - values)
    room = np.array([x[i] - functions.low[i], functions.high[i] - x[i]])
    has_size = sizes > 0
    has_size[1:] &= (functions.first[1:] != 0) | (functions.start[i] != 0)

    def changed(step: float) -> np.ndarray:
        return np.asarray(np.isfinite(moved(step)) & (np.abs(moved(step)) >= sizes) & has_size)

    def is_far(step: float) -> bool:
        rises = moved(step) > 0
        stopped = (changed(step) & rises)[:, 1:].any(1) | np.isinf(moved(step)[:, 0]) | (step >= room)
        stopped |= rises[:, 0] & ~has_size[0]
        return bool(changed(step)[:, 0].any() or stopped.all())

    if not room.any():
        return guess
    return (
        _shortest(guess, is_far)
        or _shortest(guess, lambda step: bool(changed(step).any() or np.isinf(moved(step)).any()))
        or guess
    )


def units_at(functions: Functions, x: np.ndarray, last: Units | None = None) -> Units:
    """A variable's origin may be arbitrary, and so may its start. It is resolved relative to the nearer of the two."""
    values = functions.at(x)
    near, far = np.sort([np.abs(x), np.abs(x - functions.start)], axis=0)
    whole, tolerances = _changes(functions, x, values, RELATIVE * near).sum(1)
    height, descent = abs(values[0]), abs(functions.first[0] - values[0])
    tolerances[0] = min(whole[0], RELATIVE * (height + descent))
    tolerances += _changes(functions, x, values, DIGITS * far)[0].sum(0)
    sizes = np.abs(values) + tolerances / RELATIVE
    guesses = np.where(far > 0, far, 1.0) if last is None else last.scale
    scale = np.array([_scale(functions, x, values, sizes, i, guess) for i, guess in enumerate(guesses)])
    changes = _changes(functions, x, values, scale)[0]
    tolerances[0] += np.clip(RELATIVE * descent, FINEST * height, RELATIVE * height)
    tolerances[1:] += RELATIVE * np.abs(
        values[1:]
    )  # this decides nothing, but keeps a far constraint in range
    floors = FLAT * changes[functions.start == 0].max(0, initial=0) * (functions.first == 0)
    return Units(scale, changes.max(0), np.maximum(np.maximum(tolerances, floors), 1e-300))
