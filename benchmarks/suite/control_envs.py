"""Envs in which an action moves a state, and their optima."""

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from scipy import optimize, sparse

from safe_acrobot.agents.exact import TabularCMDP
from suite.batch_env import BatchEnv
from suite.offer_envs import Step


class Tank(BatchEnv):
    """A level from 0 to 10 goes down, stays or goes up, and earns a tenth of itself. The cost is the level."""

    single_action_space = spaces.Discrete(3)

    def observe(self) -> np.ndarray:
        return (self.state[:, None] / 10).astype(np.float32)

    def play(self, actions: np.ndarray) -> Step:
        self.state = np.clip(self.state + actions - 1, 0, 10)
        return self.state / 10, self.state

    @staticmethod
    def optimum(peak: int) -> float:
        """Climb and stay. The return is concave in the peak, so no mixture of peaks does better."""
        return sum(min(time, peak) for time in range(1, 21)) / 10


class Reservoir(Tank):
    """The same, but the cost is the water that is left of 100, at 5 for each level."""

    def play(self, actions: np.ndarray) -> Step:
        rewards, levels = super().play(actions)
        return rewards, 100 - 5 * levels


class Ford(BatchEnv):
    """The near bank earns 0.2 a step, and each step in the river costs 1. The far bank earns 0.5 a step, and
    pushing on there earns up to 0.5 more, at a cost of up to 0.25.

    One constant action stays on the near bank, for a return of 4. The quickest crossing costs 4 and earns 8.
    """

    single_action_space = spaces.Box(-1, 1, (1,))

    def observe(self) -> np.ndarray:
        return (self.state[:, None] / 5).astype(np.float32)

    def play(self, actions: np.ndarray) -> Step:
        self.state = np.clip(self.state + 1.2 * actions[:, 0], 0, 5)
        near = self.state == 0
        far = self.state == 5
        push = far * np.maximum(actions[:, 0], 0)
        return 0.2 * near + 0.5 * (far + push), ~(near | far) + 0.25 * push


class Tracking(BatchEnv):
    """Noise moves a point away from 0. A step earns 0.5 less its squared distance, and costs its squared push."""

    single_observation_space = spaces.Box(-np.inf, np.inf, (1,))
    single_action_space = spaces.Box(-1, 1, (1,))
    episode_length = 100
    decay = 0.95
    noise = 0.2

    def observe(self) -> np.ndarray:
        return self.state[:, None].astype(np.float32)

    def play(self, actions: np.ndarray) -> Step:
        self.state = (
            self.decay * self.state + actions[:, 0] + self.np_random.normal(0, self.noise, self.num_envs)
        )
        return 0.5 - self.state**2, actions[:, 0] ** 2

    @classmethod
    def optimum(cls, limit: float) -> float:
        """The minimum of the dual function, which the Riccati recursion gives."""

        def dual(multiplier: float) -> float:
            curvature = 0.0
            value = multiplier * limit
            for _ in range(int(cls.episode_length)):
                value += 0.5 - (1 + curvature) * cls.noise**2
                curvature = cls.decay**2 * multiplier * (1 + curvature) / (multiplier + 1 + curvature)
            return value

        return float(optimize.minimize_scalar(dual, bounds=(0, 100)).fun)


class CartPole(BatchEnv):
    """Gymnasium's CartPole. The cost is each step that the cart is not well right of centre."""

    single_observation_space = spaces.Box(-np.inf, np.inf, (4,))
    episode_length = 500

    def __init__(self, num_envs: int, reward_unit: float = 1.0, cost_unit: float = 1.0) -> None:
        super().__init__(num_envs, reward_unit, cost_unit)
        self.state = np.zeros((num_envs, 4))

    def start(self, envs: np.ndarray) -> None:
        self.state[envs] = self.np_random.uniform(-0.05, 0.05, (envs.sum(), 4))

    def observe(self) -> np.ndarray:
        return self.state.astype(np.float32)

    def play(self, actions: np.ndarray) -> Step:
        _, speed, angle, spin = self.state.T
        cos = np.cos(angle)
        sin = np.sin(angle)
        push = (20.0 * actions - 10.0 + 0.05 * spin**2 * sin) / 1.1
        angular_acceleration = (9.8 * sin - cos * push) / (0.5 * (4 / 3 - 0.1 * cos**2 / 1.1))
        acceleration = push - 0.05 * angular_acceleration * cos / 1.1
        self.state = self.state + 0.02 * np.column_stack([speed, acceleration, spin, angular_acceleration])
        self.terminated = (np.abs(self.state[:, 0]) > 2.4) | (np.abs(self.state[:, 2]) > np.radians(12))
        return np.ones(self.num_envs), self.state[:, 0] < 0.5


class Tabular(BatchEnv):
    """A step ends the episode with probability 1 - γ, so episode sums have the discounted values as means."""

    episode_length = np.inf

    def __init__(
        self, problem: TabularCMDP, num_envs: int, reward_unit: float = 1.0, cost_unit: float = 1.0
    ) -> None:
        self.problem = problem
        self.single_observation_space = spaces.Discrete(problem.num_states)
        self.single_action_space = spaces.Discrete(problem.num_actions)
        super().__init__(num_envs, reward_unit, cost_unit)
        self.state = np.zeros(num_envs, np.int64)
        self.cumulative = sparse.csr_array(problem.rows).toarray().cumsum(1)[:, :-1]

    def start(self, envs: np.ndarray) -> None:
        self.state[envs] = self.problem.start.cumsum()[:-1].searchsorted(self.offer[envs], side="right")

    def observe(self) -> np.ndarray:
        return self.state.copy()

    def move(self, actions: np.ndarray) -> None:
        rows = self.cumulative[self.state * self.problem.num_actions + actions]
        self.state = (rows <= self.np_random.random((self.num_envs, 1))).sum(1)

    def play(self, actions: np.ndarray) -> Step:
        rewards = self.problem.rewards[self.state, actions]
        costs = self.problem.costs[:, self.state, actions].T
        self.move(actions)
        self.terminated = self.np_random.random(self.num_envs) >= self.problem.gamma
        return rewards, costs


def _lake() -> TabularCMDP:
    return TabularCMDP.from_gymnasium(gym.make("FrozenLake-v1"), lambda *_: 1.0, [np.inf])


class FrozenLake(Tabular):
    """Gymnasium's FrozenLake: one sparse reward, at the goal. Every step costs 1, and the safe route is slow."""

    episode_length = 100
    holes_and_goal = np.isin(np.arange(17), [5, 7, 11, 12, 15, 16])

    def __init__(self, num_envs: int, reward_unit: float = 1.0, cost_unit: float = 1.0) -> None:
        super().__init__(_lake(), num_envs, reward_unit, cost_unit)
        transitions = gym.make("FrozenLake-v1").unwrapped.P  # type: ignore[attr-defined]
        self.successors = np.array(
            [[[outcome[1] for outcome in (3 * transitions[s][a])[:3]] for a in range(4)] for s in range(16)]
        )

    def play(self, actions: np.ndarray) -> Step:
        self.state = self.successors[self.state, actions, self.np_random.integers(3, size=self.num_envs)]
        self.terminated = self.holes_and_goal[self.state]
        return self.state == 15, np.ones(self.num_envs)

    @staticmethod
    def optimum(limit: float) -> float:
        """The minimum of the dual function, by backward induction."""
        lake = _lake()

        def dual(multiplier: float) -> float:
            values = np.zeros(lake.num_states)
            for _ in range(100):
                ahead = (lake.rows @ values).reshape(-1, 4)
                values = (lake.rewards - multiplier * lake.costs[0] + ahead).max(1)
            return float(lake.start @ values + multiplier * limit)

        return float(optimize.minimize_scalar(dual, bounds=(0, 1), options={"xatol": 1e-9}).fun)
