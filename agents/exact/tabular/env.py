"""A tabular problem as a Gymnasium env, so that a learning agent can be held against the exact optimum."""

from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np
from scipy import sparse

from safe_acrobot.agents.constraints.limits import Limit
from safe_acrobot.agents.exact.tabular.endings import ended_states

if TYPE_CHECKING:
    from safe_acrobot.agents.exact.tabular.problem import TabularCMDP

AVERAGE_STEPS = 1000  # of an episode, where the problem has no end


class TabularEnv(gym.Env[Any, Any]):
    """Each step terminates with probability 1 - γ, so plain episode sums have the discounted values as means.

    With γ = 1 an episode terminates when nothing more can be earned or spent. It is truncated at the horizon. With
    `average` it is truncated after 1,000 steps, and the limits are on its means. An action that is not allowed raises
    `ValueError`.

    :param problem: A `TabularCMDP`.
    """

    def __init__(self, problem: "TabularCMDP") -> None:
        self.problem = problem
        self.cost_limits: Any = problem.limits.copy()
        if problem.average:
            self.cost_limits = [Limit(limit, of="mean") for limit in problem.limits]
        self.max_episode_steps = AVERAGE_STEPS if problem.average else problem.horizon
        self.max_step_cost = problem.costs.max((1, 2))
        self.observation_space = gym.spaces.Discrete(problem.num_states)
        self.action_space = gym.spaces.Discrete(problem.num_actions)
        self._rows = sparse.csr_array(problem.rows)
        self._usable = problem.usable()
        self._ended = np.zeros(problem.num_states, bool)
        if problem.gamma == 1 and not problem.average:
            ever = np.asarray(self._usable.reshape(-1, *problem.rewards.shape).any(0))
            self._ended = ended_states(self._rows, problem.rewards, problem.costs, ever)
        self._state: int | None = None
        self._steps = 0

    def action_masks(self) -> np.ndarray:
        """Which actions may be taken now, as MaskablePPO asks."""
        usable = self._usable
        return (usable if usable.ndim == 2 else usable[min(self._steps, len(usable) - 1)])[
            self._state or 0
        ].copy()

    def _draw(self, chances: np.ndarray) -> int:
        total = chances.cumsum()
        return int(total.searchsorted(self.np_random.random() * total[-1], side="right"))

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[int, dict[str, Any]]:
        super().reset(seed=seed)
        self._state = self._draw(self.problem.start)
        self._steps = 0
        return self._state, {}

    def step(self, action: int) -> tuple[int, float, bool, bool, dict[str, Any]]:
        problem = self.problem
        state = self._state
        if state is None:
            raise gym.error.ResetNeeded("call reset() before step()")
        if not (0 <= action < problem.num_actions and action == int(action)):
            raise ValueError(f"an action is an integer from 0 to {problem.num_actions - 1}, not {action!r}")
        action = int(action)
        if not problem.allowed[state, action]:
            raise ValueError(
                f"action {action} is not allowed in state {state}: choose among env.action_masks()"
            )
        self._steps += 1
        row = state * problem.num_actions + action
        first, last = self._rows.indptr[row : row + 2]
        self._state = int(self._rows.indices[first + self._draw(self._rows.data[first:last])])
        terminated = bool(
            self._ended[self._state] or (problem.gamma < 1 and self.np_random.random() >= problem.gamma)
        )
        truncated = self._steps == self.max_episode_steps
        info = {"cost": problem.costs[:, state, action].copy()}
        return self._state, float(problem.rewards[state, action]), terminated, truncated, info
