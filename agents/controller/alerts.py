"""What training warns of."""

import warnings
from collections.abc import Sequence

import numpy as np

from safe_acrobot.agents.limits import Limit, Limits, snapped
from safe_acrobot.agents.report import LimitWarning
from safe_acrobot.agents.report.wording import NOUNS, event, exact


def warn_of_no_episodes(steps: float) -> None:
    warnings.warn(
        f"no episode has ended in {steps:,.0f} steps. Limits are on whole episodes, so the multipliers wait: "
        "train for longer, or give the env a TimeLimit.",
        stacklevel=3,
    )


def _describe_violation(name: str, limit: Limit, value: float, constraint_limit: float) -> str:
    if limit.risk is not None:
        return f"for {name}, {event(limit)} in {100 * value:.3g}% of episodes, against {exact(100 * constraint_limit)}%"
    found = f"{name} costs" if limit.is_plain else f"the {NOUNS[limit.of]} of {name} is"
    side = "over" if limit.sign > 0 else "under"
    gap = f"{value - constraint_limit:.4g} {side} its limit of {exact(limit.threshold)}"
    return f"{found} {limit.sign * value:.4g}, which is {gap}"


def warn_of_missed_limits(names: Sequence[str], constraint_values: np.ndarray, limits: Limits) -> None:
    values = snapped(constraint_values, limits.constraint_limits)
    missed = [
        _describe_violation(names[cost], limits.each[cost], values[cost], limits.constraint_limits[cost])
        for cost in np.flatnonzero(values > limits.constraint_limits).tolist()
    ]
    if missed:
        warnings.warn(
            f"in training, the output policy missed its limits: {'; '.join(missed)}. "
            "certify() picks the mixture that misses least.",
            LimitWarning,
            stacklevel=3,
        )
