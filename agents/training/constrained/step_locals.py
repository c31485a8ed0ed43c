"""What an agent shows to SB3 callbacks at each step."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from safe_acrobot.wrappers.cost_vec_env import Step


class LazyInfos(Sequence[dict[str, Any]]):
    """A dict for each env, built only if a callback looks."""

    def __init__(self, step: Step) -> None:
        self._step = step

    @cached_property
    def _infos(self) -> list[dict[str, Any]]:
        return self._step.infos()

    def __len__(self) -> int:
        return len(self._step.dones)

    def __getitem__(self, index: Any) -> Any:
        return self._infos[index]


def step_locals(actions: np.ndarray, clipped: np.ndarray, step: Step) -> dict[str, Any]:
    """Under the names that SB3's own algorithms use, and `costs`."""
    arrays = {
        "actions": actions,
        "new_obs": step.observations,
        "rewards": step.rewards,
        "costs": step.checked.costs,
    }
    return {**arrays, "clipped_actions": clipped, "dones": step.dones, "infos": LazyInfos(step)}
