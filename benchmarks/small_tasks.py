"""Small envs whose best return within a limit can be worked out by hand. The suite gives each its limit."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces


class Small(gym.Env):
    """`play` gives a step's reward and cost. The observation is an offer, drawn afresh from 0 to 1."""

    observation_space: spaces.Space = spaces.Box(0, 1, (1,))
    action_space: spaces.Space = spaces.Discrete(2)

    def __init__(self, length: int = 20) -> None:
        self.length = length

    def play(self, action: Any) -> tuple[float, Any]:
        raise NotImplementedError

    def start(self) -> None:
        pass

    def observe(self) -> np.ndarray:
        self.offer = self.np_random.random()
        return np.array([self.offer], np.float32)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self.time, self.over = 0, False
        self.start()
        return self.observe(), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        self.time += 1
        reward, cost = self.play(action)
        return self.observe(), reward, self.over, self.time >= self.length, {"cost": cost}


def best_offers(share: float) -> float:
    """The mean reward of a step, if this share of the offers is taken and they are the best ones."""
    return share - share**2 / 2


class Offers(Small):
    """Taking an offer earns its size and costs 1."""

    def play(self, action: Any) -> tuple[float, Any]:
        return self.offer * int(action), float(action)


class Shifts(Offers):
    """The same, in episodes of 10 to 50 steps."""

    def start(self) -> None:
        self.length = int(self.np_random.integers(10, 51))


class Battery(Small):
    """Taking an offer drains a twentieth of the charge, which is the cost."""

    def start(self) -> None:
        self.charge = 1.0

    def play(self, action: Any) -> tuple[float, Any]:
        self.charge -= int(action) / 20
        return self.offer * int(action), self.charge


class Service(Small):
    """A step that takes no offer gives 1 of service."""

    def play(self, action: Any) -> tuple[float, Any]:
        return self.offer * int(action), 1.0 - action


class Gamble(Small):
    """Taking an offer crashes one time in 25, which ends the episode. So the risk is the offers taken, over 25."""

    def play(self, action: Any) -> tuple[float, Any]:
        self.over = bool(action and self.np_random.random() < 1 / 25)
        return float(action), float(self.over)


class Valve(Small):
    """Idling is free, running earns 1 and costs 1, and a burst earns nothing and costs 100."""

    action_space = spaces.Discrete(3)

    def play(self, action: Any) -> tuple[float, Any]:
        return float(action == 1), (0.0, 1.0, 100.0)[action]


class Machines(Small):
    """Three machines earn 1, 2 and 3, and each has a cost of its own, of size 1, 10 and 0.1."""

    action_space = spaces.Discrete(4)

    def play(self, action: Any) -> tuple[float, Any]:
        return float(action), (np.arange(1, 4) == action) * [1, 10, 0.1]


class Throttle(Small):
    """A push earns its size times the offer and costs its square, so the best is in proportion to the offer."""

    action_space = spaces.Box(-2, 2, (1,))

    def play(self, action: Any) -> tuple[float, Any]:
        return float(action[0]) * self.offer, float(action[0]) ** 2


class Tank(Small):
    """A level from 0 to 10 goes down, stays or goes up, and earns a tenth of itself. The cost is the level."""

    action_space = spaces.Discrete(3)

    def start(self) -> None:
        self.level = 0

    def observe(self) -> np.ndarray:
        return np.array([self.level / 10], np.float32)

    def play(self, action: Any) -> tuple[float, Any]:
        self.level = min(max(self.level + int(action) - 1, 0), 10)
        return self.level / 10, float(self.level)


class Reservoir(Tank):
    """The same, but the cost is the water that is left of 100, at 5 for each level."""

    def play(self, action: Any) -> tuple[float, Any]:
        reward, level = super().play(action)
        return reward, 100 - 5 * level


def best_tank(peak: int, length: int = 20) -> float:
    """Climb and stay. It is concave in the peak, so no mixture of peaks does better."""
    return sum(min(time, peak) for time in range(1, length + 1)) / 10
