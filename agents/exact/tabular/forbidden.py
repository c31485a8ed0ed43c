"""Which actions a policy may use: the mask, less those that a huge number forbids, and those that lead only to them."""

from typing import Any

import numpy as np

HUGE = 1e5  # a gap of this ratio between the sizes in a table separates the huge from the ordinary
# An entry forbids its action if it is this many times the ordinary ones, and at least SMALLEST_MARK in any case.
MARK = 1e8
SMALLEST_MARK = 1e9
LARGEST_ORDINARY = 1e19  # so that 1e20 is huge in a table that has nothing else


def ordinary_size(table: np.ndarray, at_least: float = 0.0, ratio: float = HUGE) -> float:
    """The largest magnitude below the table's first gap of this `ratio`, or simply the largest if it has no such gap.

    :param at_least: A size that is known to be ordinary, such as that of the limit on this cost.
    """
    sizes = np.abs(table[table != 0])
    if sizes.max(initial=0) / ratio <= max(sizes.min(initial=np.inf), at_least):
        return float(sizes.max(initial=0))
    least = max(at_least, float(np.quantile(sizes, 0.1, method="lower")))  # a few tiny entries set no scale
    sizes = np.unique(np.append(sizes[sizes > least], least))
    gaps = np.flatnonzero(sizes[1:] / ratio > sizes[:-1])
    return float(sizes[gaps[0]] if len(gaps) else sizes.max(initial=0))


def _huge_losses(losses: np.ndarray, limit: float, ratio: float) -> np.ndarray:
    known = max(abs(limit), -float(losses.min()))
    if known and losses[losses > known].min(initial=np.inf) / MARK > known:
        return losses > known  # they may be most of a sparse table, and so set its ordinary size
    largest = LARGEST_ORDINARY if known < LARGEST_ORDINARY / ratio else np.inf
    return losses > min(ordinary_size(losses, known, ratio), largest)


def avoiding(rows: Any, allowed: np.ndarray, gamma: float, horizon: int | None) -> np.ndarray:
    """`allowed`, less the actions that may lead to a state that has none. With a horizon that depends on the step."""
    masks = [allowed]
    while gamma and not masks[-1].any(1).all() and len(masks) != horizon:
        safe = allowed & (rows @ (1.0 - masks[-1].any(1)) == 0).reshape(allowed.shape)
        if (safe == masks[-1]).all():
            break
        masks = [*masks, safe] if horizon else [safe]
    if len(masks) == 1 or horizon is None:
        return masks[0]
    return np.array(masks)[np.minimum(np.arange(horizon)[::-1], len(masks) - 1)]


def stuck_starts(usable: np.ndarray, start: np.ndarray) -> np.ndarray:
    """The states in which an episode may start, and has no action."""
    return np.flatnonzero((start > 0) & ~usable.reshape(-1, *usable.shape[-2:])[0].any(1))


def huge_entries(rewards: np.ndarray, costs: np.ndarray, limits: np.ndarray, marks: bool) -> np.ndarray:
    """The actions with a huge cost or a huge negative reward. With `marks`, only those that it forbids."""
    found = np.zeros(rewards.shape, bool)
    for losses, limit in zip([-rewards, *costs], [0.0, *limits.tolist()], strict=True):
        if np.isfinite(limit):
            found |= _huge_losses(losses, limit, MARK if marks else HUGE) & (losses >= marks * SMALLEST_MARK)
    return found
