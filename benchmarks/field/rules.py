"""Simple controllers, such as a user might have today. Each maps one observation to an action."""

from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np

from safe_acrobot.wrappers.batches import arrays_in, row


@dataclass(frozen=True)
class Rule:
    """Gives such a function SB3's `predict`."""

    act: Callable[[Any], Any]

    def predict(self, observations: Any, state: Any = None, **_: Any) -> tuple[np.ndarray, None]:
        count = len(arrays_in(observations)[0])
        return np.array([self.act(row(observations, env)) for env in range(count)]), None


def constant(action: Any) -> Rule:
    return Rule(lambda _: action)


def lander(observation: np.ndarray) -> int:
    """Gymnasium's own demonstration."""
    from gymnasium.envs.box2d.lunar_lander import heuristic

    return heuristic(SimpleNamespace(unwrapped=SimpleNamespace(continuous=False)), observation)


def maze(observation: dict[str, np.ndarray]) -> np.ndarray:
    """From cell to cell along the U, at a speed of 1.8."""
    cells = np.array([[-1, 1], [0, 1], [1, 1], [1, 0], [1, -1], [0, -1], [-1, -1]])
    position, velocity, goal = (
        observation["achieved_goal"],
        observation["observation"][2:],
        observation["desired_goal"],
    )
    here, there = (int(np.abs(cells - point).max(1).argmin()) for point in (position, goal))
    way = (goal if here == there else cells[here + np.sign(there - here)]) - position
    return np.clip(4 * (1.8 * way / np.linalg.norm(way) - velocity), -1, 1)


def motor(observation: np.ndarray) -> np.ndarray:
    """A current at a fixed angle, of at most 130 A, and the voltages that the motor's equations need for it."""
    inductances, resistance, flux, speed = np.array([0.37e-3, 1.2e-3]), 0.018, 0.066, 300
    currents, torque = 400 * observation[1:3], 160.6 * observation[3]
    along_d, along_q = np.sin(0.6), np.cos(0.6)
    linear, square = 4.5 * flux * along_q, 4.5 * np.ptp(inductances) * along_d * along_q
    size = min(130, (np.sqrt(linear**2 + 4 * square * abs(torque)) - linear) / (2 * square))
    wanted = size * np.array([-along_d, np.sign(torque) * along_q])
    induced = speed * np.array([-inductances[1] * currents[1], inductances[0] * currents[0] + flux])
    voltages = resistance * currents + induced + 0.5 * inductances * (wanted - currents) / 1e-4
    return np.clip(voltages / 150, -1, 1)
