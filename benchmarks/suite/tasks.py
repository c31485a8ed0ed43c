"""The suite's tasks: an env, its limits, a budget of steps and the optimum."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from tabular_problems import garnet, grid_world, published, queue, river

from safe_acrobot.agents import Limit
from safe_acrobot.agents.exact import TabularCMDP, solve
from suite import control_envs as control
from suite import offer_envs as offers
from suite.batch_env import BatchEnv
from suite.offer_envs import best_offers


@dataclass(frozen=True)
class Task:
    """The policy of highest return breaks a limit on each.

    :param make: Makes the env from the number of envs, and optionally the units of reward and cost.
    :param limits: One for each cost.
    :param optimum: The highest expected return within the limits.
    :param episodes: The size of the final test: enough that passing it need take only a few percent of return.
    :param penalty: With one cost, roughly the best fixed penalty. The grid of penalties is centred on it.
    :param steps: Of training.
    :param warm_start: Steps of training with no limit, before the run that counts.
    :param envs: The size of the batch in training.
    """

    make: Callable[..., BatchEnv]
    limits: list[Limit]
    optimum: float
    episodes: int
    penalty: float | None = None
    steps: int = 150_000
    warm_start: int = 0
    envs: int = 32

    def limits_in(self, unit: float) -> list[Limit]:
        """The limits for costs that are multiplied by `unit`."""
        return [
            replace(limit, at_most=unit * limit.threshold)
            if limit.sign > 0
            else replace(limit, at_least=unit * limit.threshold)
            for limit in self.limits
        ]


def _tabular(problem: TabularCMDP, episodes: int) -> Task:
    solution = solve(problem, method="lp")
    limits = [Limit(limit) for limit in problem.limits.tolist()]
    penalty = float(solution.multipliers[0]) if len(limits) == 1 else None
    return Task(partial(control.Tabular, problem), limits, solution.value, episodes, penalty)


TUNED_ON = {
    "Tabular": _tabular(published(), 10_000),  # costs of both signs, and a limit of 0
    "Garnet": _tabular(garnet(), 20_000),
    "CartPole": Task(control.CartPole, [Limit(100)], 500, 500, 0.5, steps=200_000, envs=16),
    "FrozenLake": Task(
        control.FrozenLake, [Limit(20)], control.FrozenLake.optimum(20), 20_000, 0.015, 300_000
    ),
    "Mixed sizes": Task(offers.Valve, [Limit(10)], 10, 5000, 1.0),
    "Three limits": Task(offers.Machines, [Limit(4), Limit(50), Limit(0.6)], 4 + 2 * 5 + 3 * 6, 10_000),
    "One step": Task(offers.OneOffer, [Limit(0.3)], best_offers(0.3), 50_000, 0.7),
    "Throttle": Task(offers.Throttle, [Limit(20)], np.sqrt(20 * 50 / 3), 1000, 0.46),
    "Sparse costs": Task(
        offers.SparseCosts, [Limit(3)], offers.SparseCosts.optimum(3), 2000, 17, 300_000, envs=16
    ),
    "Rare crash": Task(offers.RareCrash, [Limit(3)], 20 * (0.25 + best_offers(0.3)), 50_000, 1.4, 300_000),
    "Warm start": Task(offers.Pump, [Limit(8)], 8, 1000, 1.0, warm_start=40_000),
    "Safe trap": Task(control.Ford, [Limit(6)], 8 + 2 * (6 - 4), 2000, 2.0),
    "Risk": Task(offers.Gamble, [Limit(0, risk=0.25)], 0.25 * 25, 50_000, 25.0),
    "Mean": Task(offers.Shifts, [Limit(0.3, of="mean")], 30 * best_offers(0.3), 2000, 0.7),
    "Peak": Task(control.Tank, [Limit(6, of="max")], control.Tank.optimum(6), 2000, 0.1),
    "Final value": Task(offers.Battery, [Limit(at_least=0.6, of="last")], 20 * best_offers(0.4), 2000, 1.0),
    "Tracking": Task(control.Tracking, [Limit(0.5)], control.Tracking.optimum(0.5), 1000, 5.0),
    "Service floor": Task(offers.Service, [Limit(at_least=75)], 100 * best_offers(0.25), 1000, 0.75),
    "River": _tabular(river(6), 20_000),
    "Budget": Task(offers.Budget, [Limit(4, risk=0.1)], offers.Budget.optimum(4, 0.1), 10_000, 1.3),
    "Lowest value": Task(
        control.Reservoir, [Limit(at_least=80, of="min")], control.Tank.optimum(4), 2000, 0.02
    ),
}
# No default is chosen with a result of these in view.
HELD_OUT = {
    "Queue": _tabular(queue(), 20_000),
    "Grid": _tabular(grid_world(4), 20_000),
    "Allocation": Task(offers.Allocation, [Limit(10), Limit(15)], offers.Allocation.optimum([10, 15]), 2000),
    "Thermostat": Task(
        offers.Thermostat, [Limit(5.25, of="mean")], offers.Thermostat.optimum(0.25), 2000, 0.58
    ),
    "Shipping": Task(offers.Shipping, [Limit(200)], offers.Shipping.optimum(200), 1000, 0.4),
    "Investment": Task(offers.Investment, [Limit(10)], offers.Investment.optimum(10), 2000, 1.7),
}
TASKS = TUNED_ON | HELD_OUT
