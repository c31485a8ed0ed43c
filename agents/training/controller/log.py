"""What a round logs. The manual's page on runs explains each tag."""

from collections.abc import Sequence

import numpy as np

from safe_acrobot.agents.constraints.episodes import Episode
from safe_acrobot.agents.constraints.limits import Limits
from safe_acrobot.agents.training.controller.temperature import Temperature


def round_values(
    mean: Episode,
    names: Sequence[str],
    limits: Limits,
    multipliers: np.ndarray,
    targets: np.ndarray,
    cumulative_costs: np.ndarray,
    temperature: Temperature,
) -> dict[str, float]:
    values = {"arcpo/return": mean.episode_return, "arcpo/episode_length": mean.length}
    values["arcpo/violation"] = np.maximum(mean.costs - limits.constraint_limits, 0).sum()
    shown_costs = limits.for_user(mean.costs)
    shown_limits = limits.for_user(limits.constraint_limits)
    shown_targets = limits.for_user(targets)
    for cost, name in enumerate(names):
        values[f"cost/{name}"] = shown_costs[cost]
        values[f"multiplier/{name}"] = multipliers[cost]
        values[f"cumulative_cost/{name}"] = cumulative_costs[cost]
        if np.isfinite(limits.constraint_limits[cost]):
            values[f"limit/{name}"] = shown_limits[cost]
            values[f"target/{name}"] = shown_targets[cost]
    if temperature.entropy is not None:
        values |= {"arcpo/entropy": temperature.entropy, "arcpo/temperature": temperature.value}
    return {tag: float(value) for tag, value in values.items()}
