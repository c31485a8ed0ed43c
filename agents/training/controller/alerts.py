"""What training warns of."""

import warnings
from collections.abc import Sequence

import numpy as np

from safe_acrobot.agents.constraints.limits import Limit, Limits, snapped
from safe_acrobot.agents.report import LimitWarning
from safe_acrobot.agents.report.wording import NOUNS, event, exact


class TrainingWarning(LimitWarning):
    """Training is going badly, and there is still time to stop it."""


def warn_of_stalled_limit(steps: int, name: str, value: float, limits: Limits, index: int) -> None:
    warnings.warn(
        f"after {steps:,} steps, training is not approaching a limit quickly enough to meet it in this run: "
        f"{_describe_violation(name, limits.each[index], value, limits.constraint_limits[index])}. Try more steps. "
        "Check that the observations show what causes this cost, and that a simple controller can meet the limit: "
        "evaluate() tests one, and OffPolicyARCPO can start from it as its warmup_policy.",
        TrainingWarning,
        stacklevel=2,
    )


def warn_of_collapse(steps: int, best: float, now: float, is_within_limits: bool) -> None:
    cause = (
        "The policy may have given up the task to meet its limits. Try looser limits, to see what they cost, or a "
        "smaller step_size for the multipliers"
        if is_within_limits
        else "It is not within its limits either. Try looser limits, or a smaller learning rate"
    )
    warnings.warn(
        f"after {steps:,} steps, the return has collapsed from {best:.4g} to {now:.4g}. {cause}. "
        "certify() also tries the earlier snapshots.",
        TrainingWarning,
        stacklevel=2,
    )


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
