"""What training warns of."""

import warnings
from collections.abc import Sequence

import numpy as np


class LimitWarning(UserWarning):
    """Training ended with an output policy whose measured costs are over a limit."""


def warn_of_no_episodes(steps: float) -> None:
    warnings.warn(
        f"no episode has ended in {steps:,.0f} steps. Limits are on whole episodes, so the multipliers wait: "
        "train for longer, or give the env a TimeLimit.",
        stacklevel=3,
    )


def warn_of_missed_limits(names: Sequence[str], costs: np.ndarray, limits: np.ndarray) -> None:
    missed = [
        f"{name} costs {cost:.4g}, which is {cost - limit:.4g} over its limit of {limit:.4g}"
        for name, cost, limit in zip(names, costs, limits, strict=True)
        if cost > limit
    ]
    if missed:
        warnings.warn(
            f"in training, the output policy missed its limits: {'; '.join(missed)}. "
            "certify() picks the mixture that misses least.",
            LimitWarning,
            stacklevel=3,
        )
