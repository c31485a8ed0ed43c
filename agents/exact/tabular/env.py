"""A tabular problem as a Gymnasium env, so that a learning agent can be held against the exact optimum."""

from typing import Any, Protocol

import gymnasium as gym
import numpy as np
from scipy import sparse

from safe_acrobot.agents.exact.tabular.endings import ended_states


class Tables(Protocol):
    """What the env reads of a `TabularCMDP`."""

    rewards: np.ndarray
    costs: np.ndarray
    limits: np.ndarray
    start: np.ndarray
    gamma: float
    num_states: int
    num_actions: int

    @property
    def rows(self) -> Any: ...


class TabularEnv(gym.Env[Any, Any]):
    """Each step terminates with probability 1 - γ, so plain episode sums have the discounted values as means.

    With γ = 1 an episode terminates when nothing more can be earned or spent.

    :param problem: A `TabularCMDP`.
    """

    def __init__(self, problem: Tables) -> None:
        self.problem = problem
        self.cost_limits = problem.limits.copy()
        self.max_step_cost = problem.costs.max((1, 2))
        self.observation_space = gym.spaces.Discrete(problem.num_states)
        self.action_space = gym.spaces.Discrete(problem.num_actions)
        self._rows = sparse.csr_array(problem.rows)
        self._ended = ended_states(self._rows, problem.rewards, problem.costs) if problem.gamma == 1 else None
        self._state: int | None = None

    def _draw(self, chances: np.ndarray) -> int:
        total = chances.cumsum()
        return int(total.searchsorted(self.np_random.random() * total[-1], side="right"))

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[int, dict[str, Any]]:
        super().reset(seed=seed)
        self._state = self._draw(self.problem.start)
        return self._state, {}

    def step(self, action: int) -> tuple[int, float, bool, bool, dict[str, Any]]:
        problem = self.problem
        state = self._state
        if state is None:
            raise gym.error.ResetNeeded("call reset() before step()")
        if not (0 <= action < problem.num_actions and action == int(action)):
            raise ValueError(f"an action is an integer from 0 to {problem.num_actions - 1}, not {action!r}")
        action = int(action)
        row = state * problem.num_actions + action
        first, last = self._rows.indptr[row : row + 2]
        self._state = int(self._rows.indices[first + self._draw(self._rows.data[first:last])])
        terminated = (
            self.np_random.random() >= problem.gamma
            if self._ended is None
            else bool(self._ended[self._state])
        )
        info = {"cost": problem.costs[:, state, action].copy()}
        return self._state, float(problem.rewards[state, action]), terminated, False, info
