"""What a round logs. The manual's page on runs explains each tag."""

from collections.abc import Sequence

import numpy as np

from safe_acrobot.agents.controller.temperature import Temperature
from safe_acrobot.agents.episodes import Episode
from safe_acrobot.agents.limits import Limits


def round_values(
    mean: Episode, names: Sequence[str], limits: Limits, multipliers: np.ndarray, temperature: Temperature
) -> dict[str, float]:
    values = {"arcpo/return": mean.reward, "arcpo/episode_length": mean.length}
    values["arcpo/violation"] = np.maximum(mean.costs - limits.ceilings, 0).sum()
    shown = limits.shown(mean.costs), limits.shown(limits.ceilings)
    for name, cost, limit, multiplier in zip(names, *shown, multipliers, strict=True):
        values |= {f"cost/{name}": cost, f"multiplier/{name}": multiplier}
        if np.isfinite(limit):
            values[f"limit/{name}"] = limit
    if temperature.entropy is not None:
        values |= {"arcpo/entropy": temperature.entropy, "arcpo/temperature": temperature.value}
    return {tag: float(value) for tag, value in values.items()}
