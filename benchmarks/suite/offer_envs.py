"""Envs in which each step brings an offer to take or leave, and their optima, worked out by hand."""

import numpy as np
from gymnasium import spaces
from scipy import optimize

from suite.batch_env import BatchEnv

Step = tuple[np.ndarray, np.ndarray]  # rewards and costs


def best_offers(fraction: float) -> float:
    """The mean reward of a step, if this fraction of the offers is taken and they are the best ones."""
    return fraction - fraction**2 / 2


class Offers(BatchEnv):
    """Taking an offer earns its size and costs 1."""

    def play(self, actions: np.ndarray) -> Step:
        return self.offer * actions, actions


class OneOffer(Offers):
    """The same, in episodes of one step."""

    def play(self, actions: np.ndarray) -> Step:
        self.terminated[:] = True
        return super().play(actions)


class Shifts(Offers):
    """The same, in episodes of 10 to 50 steps."""

    def start(self, envs: np.ndarray) -> None:
        self.lengths[envs] = self.np_random.integers(10, 51, envs.sum())


class Battery(BatchEnv):
    """Taking an offer drains a twentieth of the charge. The cost is the charge that is left."""

    def play(self, actions: np.ndarray) -> Step:
        self.state += actions / 20
        return self.offer * actions, 1 - self.state


class Service(BatchEnv):
    """A step that takes no offer gives 1 of service."""

    episode_length = 100

    def play(self, actions: np.ndarray) -> Step:
        return self.offer * actions, 1 - actions


class Gamble(BatchEnv):
    """Taking an offer earns 1, and one time in 25 it crashes, which ends the episode."""

    def play(self, actions: np.ndarray) -> Step:
        self.terminated = (actions == 1) & (self.np_random.random(self.num_envs) < 1 / 25)
        return actions, self.terminated


class RareCrash(BatchEnv):
    """Every step earns 0.25. Taking an offer adds its size, and one time in 200 it costs 100."""

    def play(self, actions: np.ndarray) -> Step:
        crashed = (actions == 1) & (self.np_random.random(self.num_envs) < 1 / 200)
        return 0.25 + self.offer * actions, 100 * crashed


class SparseCosts(BatchEnv):
    """Taking the first offer earns its size, and costs 1 with a probability of a tenth of the second."""

    single_observation_space = spaces.Box(0, 1, (2,))
    episode_length = 500
    n_offers = 2

    def play(self, actions: np.ndarray) -> Step:
        hit = self.np_random.random(self.num_envs) < self.offers[:, 1] / 10
        return self.offer * actions, hit * actions

    @classmethod
    def optimum(cls, limit: float) -> float:
        """Taking the offers over k times their hazard earns 1 / 3k a step, and costs 1 / 60k²."""
        k = np.sqrt(cls.episode_length / (60 * limit))
        return float(cls.episode_length / (3 * k))


class Budget(BatchEnv):
    """Taking an offer costs 1 half of the time. The time and the cost so far are observed too."""

    single_observation_space = spaces.Box(0, 1, (3,))

    def observe(self) -> np.ndarray:
        return np.column_stack([self.offer, self.time / 20, self.state / 20]).astype(np.float32)

    def play(self, actions: np.ndarray) -> Step:
        costs = actions * (self.np_random.random(self.num_envs) < 0.5)
        self.state += costs
        return self.offer * actions, costs

    @staticmethod
    def optimum(threshold: int, risk: float) -> float:
        """The minimum of the dual function, which backward induction over the cost so far gives."""

        def dual(multiplier: float) -> float:
            values = -multiplier * (np.arange(22) > threshold)
            for _ in range(20):
                after_cost = np.append(values[1:], values[-1])
                least_offer = np.minimum((values - after_cost) / 2, 1)
                values = values + (1 - least_offer) ** 2 / 2
            return float(values[0] + multiplier * risk)

        return float(optimize.minimize_scalar(dual, bounds=(0, 100)).fun)


class Valve(BatchEnv):
    """Idling is free, running earns 1 and costs 1, and a burst earns nothing and costs 100."""

    single_action_space = spaces.Discrete(3)

    def play(self, actions: np.ndarray) -> Step:
        return actions == 1, np.array([0.0, 1.0, 100.0])[actions]


class Machines(BatchEnv):
    """Three machines earn 1, 2 and 3. Each has a cost of its own, of size 1, 10 and 0.1."""

    single_action_space = spaces.Discrete(4)

    def play(self, actions: np.ndarray) -> Step:
        return actions, (np.arange(1, 4) == actions[:, None]) * [1, 10, 0.1]


class Throttle(BatchEnv):
    """A push earns its size times the offer, and costs its square."""

    single_action_space = spaces.Box(-2, 2, (1,))
    episode_length = 50

    def play(self, actions: np.ndarray) -> Step:
        return actions[:, 0] * self.offer, actions[:, 0] ** 2


class Pump(BatchEnv):
    """The action sets the power from 0 to 1, which is both the reward and the cost."""

    single_action_space = spaces.Box(-1, 1, (1,))

    def play(self, actions: np.ndarray) -> Step:
        power = (actions[:, 0] + 1) / 2
        return power, power


class Thermostat(BatchEnv):
    """The action sets a load from 0 to 1, which earns its square root times the offer. The cost is the heat: 5 when
    idle, and 6 at full load."""

    single_action_space = spaces.Box(-1, 1, (1,))
    episode_length = 40

    def play(self, actions: np.ndarray) -> Step:
        load = (actions[:, 0] + 1) / 2
        return np.sqrt(load) * self.offer, 5 + load

    @classmethod
    def optimum(cls, mean_load: float) -> float:
        """The best load is 3 × mean_load × offer², which is within the range up to a mean of a third."""
        return float(cls.episode_length * np.sqrt(mean_load / 3))


class Shipping(BatchEnv):
    """An order may be refused, sent by road for a cost of 1, or sent by air for a cost of 3 and twice the reward."""

    single_action_space = spaces.Discrete(3)
    episode_length = 200

    def play(self, actions: np.ndarray) -> Step:
        return self.offer * actions, np.array([0.0, 1.0, 3.0])[actions]

    @classmethod
    def optimum(cls, limit: float) -> float:
        """At a price p, offers over p are sent, and those over 2p go by air. That costs 3 - 5p a step."""
        price = (3 - limit / cls.episode_length) / 5
        return cls.episode_length * (best_offers(1 - price) + best_offers(max(1 - 2 * price, 0)))


class Investment(BatchEnv):
    """Building costs 1 and earns nothing at once. Each later step earns 0.1 for everything that has been built."""

    single_observation_space = spaces.Box(0, 1, (2,))
    episode_length = 30

    def observe(self) -> np.ndarray:
        return (np.column_stack([self.time, self.state]) / self.episode_length).astype(np.float32)

    def play(self, actions: np.ndarray) -> Step:
        rewards = 0.1 * self.state
        self.state = self.state + actions
        return rewards, actions

    @classmethod
    def optimum(cls, limit: int) -> float:
        """Build at once, until the limit is reached."""
        return sum(0.1 * (cls.episode_length - time) for time in range(1, limit + 1))


class Allocation(BatchEnv):
    """Three throttles. One cost is the squared push on the first two, and the other on the last two."""

    single_observation_space = spaces.Box(0, 1, (3,))
    single_action_space = spaces.Box(-2, 2, (3,))
    n_offers = 3
    groups = np.array([[1, 0], [1, 1], [0, 1]])

    def play(self, actions: np.ndarray) -> Step:
        return (actions * self.offers).sum(1), actions**2 @ self.groups

    @classmethod
    def optimum(cls, limits: list[float]) -> float:
        """At a price p on its square, a throttle is best at offer / 2p, which is worth 1 / 12p a step."""

        def dual(multipliers: np.ndarray) -> float:
            return float(
                cls.episode_length * np.sum(1 / (12 * cls.groups @ multipliers)) + multipliers @ limits
            )

        return float(optimize.minimize(dual, np.ones(2), bounds=[(0.01, None)] * 2).fun)
