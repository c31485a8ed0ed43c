"""What the single and the vector env share: the task's settings, its spaces and its checks."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from gymnasium import spaces

from safe_acrobot.arguments import checked_horizon

MAX_SPEEDS = (4 * math.pi, 9 * math.pi)
START_RANGE = 0.1
COST_NAMES = ("first_link", "second_link")
MAX_STEP_COST = (1.0, 1.0)
REWARD_HEIGHTS = {"paper": 0.5, "reference": -0.5}
RENDER_FPS = 15

# The kernel works on one flat array with a row of LANES values for each variable. A stride that is
# known at compile time proves to the compiler that rows never overlap, so it uses vector instructions.
LANES = 64
STATE, TORQUE, POINT, SLOPE, TRIG, REWARD, COST, REDRAW, SETTINGS, WORK_SIZE = (
    LANES * row for row in (0, 4, 5, 9, 13, 17, 18, 20, 21, 23)
)
# With one env, its costs and its observation (as float32) are also laid out side by side.
PACKED_COST = SETTINGS + 2
PACKED_OBSERVATION = SETTINGS + 4


@dataclass(frozen=True)
class Task:
    """The constructor arguments of either env, checked."""

    reference: bool
    cost_limits: tuple[float, ...]
    max_episode_steps: int | None
    reward_height: float

    @classmethod
    def checked(
        cls,
        task: str,
        cost_limits: Sequence[float],
        max_episode_steps: int | None,
        reward_height: float | None,
        render_mode: str | None,
    ) -> "Task":
        if task not in REWARD_HEIGHTS:
            raise ValueError(f"task must be 'paper' or 'reference', not {task!r}")
        if render_mode not in (None, "human", "rgb_array"):
            raise ValueError(f"render_mode must be 'human', 'rgb_array' or None, not {render_mode!r}")
        limits = np.atleast_1d(np.asarray(cost_limits, dtype=float))
        if limits.shape != (2,):
            names = ", ".join(COST_NAMES)
            raise ValueError(f"cost_limits has {limits.size} values but the env has 2 costs ({names})")
        if np.isnan(limits).any():
            raise ValueError("cost_limits holds NaN; use inf for a cost with no limit")
        steps = checked_horizon(max_episode_steps)
        height = REWARD_HEIGHTS[task] if reward_height is None else reward_height
        if not (isinstance(height, Real) and -2 <= height <= 2):
            raise ValueError(f"reward_height must be within the tip's reach, -2 to 2, not {height!r}")
        return cls(task == "reference", tuple(limits.tolist()), steps, float(height))

    def workspace(self) -> np.ndarray:
        """A fresh working array for the kernel."""
        work = np.zeros(WORK_SIZE)
        work[SETTINGS : SETTINGS + 2] = self.reference, self.reward_height
        return work


def observation_space() -> spaces.Box:
    high = np.array([1, 1, 1, 1, *MAX_SPEEDS], dtype=np.float32)
    return spaces.Box(-high, high, dtype=np.float32)


def observe(state: np.ndarray) -> np.ndarray:
    """States (..., 4) to observations (..., 6)."""
    first = state[..., 0]
    second = state[..., 1]
    columns = np.cos(first), np.sin(first), np.cos(second), np.sin(second), state[..., 2], state[..., 3]
    return np.stack(columns, axis=-1).astype(np.float32)


def checked_state(state: Any, shape: tuple[int, ...]) -> np.ndarray:
    """A user's state, or one for each env, as an array of `shape`."""
    try:
        array = np.asarray(state, dtype=float)
        if array.shape[-1:] != (4,):
            raise ValueError
        array = np.broadcast_to(array, shape)
    except (TypeError, ValueError):
        raise ValueError(f"a state is [θ1, θ2, θ̇1, θ̇2]: expected shape {shape}, found {state!r}") from None
    if not (np.abs(array) <= (1e6, 1e6, *np.array(MAX_SPEEDS, np.float32))).all():
        raise ValueError(f"a state needs finite angles and speeds within ±4π and ±9π, found {state!r}")
    return array
