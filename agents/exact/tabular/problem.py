"""A constrained MDP as tables."""

from typing import Any, Literal

import gymnasium as gym
import numpy as np
from scipy import sparse

from safe_acrobot.agents.exact.tabular import checks, forbidden, toy_text
from safe_acrobot.agents.exact.tabular.checks import numbers, real, shaped
from safe_acrobot.agents.exact.tabular.endings import Endings, ended_states, endings
from safe_acrobot.agents.exact.tabular.env import TabularEnv

DEFAULT_GAMMA = 0.95
LONGEST_HORIZON = 10**6
LARGEST_POLICY = 5 * 10**7  # entries, of which the solver needs about 100 bytes each


def _checked_horizon(horizon: Any, entries: int) -> int:
    steps = numbers(horizon, "horizon")
    if steps.size != 1 or np.asarray(horizon).dtype == bool or steps.item() < 1 or steps.item() % 1:
        raise ValueError(f"horizon must be a positive whole number of steps, found {horizon}")
    if steps.item() > min(LONGEST_HORIZON, LARGEST_POLICY / entries):
        raise ValueError(
            f"a horizon of {steps.item():,.0f} steps would need too much memory or time. The limit is "
            f"{LONGEST_HORIZON:,} steps, and {LARGEST_POLICY:,} for steps × states × actions: use average=True, "
            "or a gamma below 1"
        )
    return int(steps.item())


class TabularCMDP:
    """A constrained MDP with S states, A actions and K costs: maximise the expected reward within the limits.

    :param transitions: Probabilities as a dense array (S, A, S), a SciPy sparse one (S*A, S) with row `s*A + a`, or a
        list of one sparse (S, S) matrix for each action.
    :param rewards: Shape (S, A). `-inf` forbids an action.
    :param costs: Shape (K, S, A), or (S, A) for one cost. `inf` forbids an action.
    :param limits: On the expected discounted sums of the costs, shape (K,). A limit may be `inf`.
    :param gamma: The discount: by default 0.95, or 1 with `horizon` or `average`. With 1 and neither of those, episodes
        must end, in states after which nothing is earned or spent.
    :param start: The distribution of the first state, shape (S,). By default it is uniform.
    :param allowed: Bools of shape (S, A): which actions may be taken. The entries of the others are not read.
    :param horizon: The number of steps in an episode. The policy then depends on the step.
    :param average: Whether values and limits are long-run means for a step, in place of sums.
    """

    def __init__(
        self,
        transitions: Any,
        rewards: Any,
        costs: Any,
        limits: Any,
        gamma: float | None = None,
        start: Any = None,
        *,
        allowed: Any = None,
        horizon: int | None = None,
        average: bool = False,
    ) -> None:
        self._read_tables(real(rewards, "rewards"), real(costs, "costs"), allowed)
        self.limits = np.atleast_1d(numbers(limits, "limits", np.inf))
        shaped(self.limits, (len(self.costs),), "limits", "(K,)")
        self.average = bool(checks.bools(np.ravel(average), (1,), "average", "one bool").item())
        if self.average and horizon is not None:
            raise ValueError(
                "average is over an endless run, so it cannot have a horizon: give one or the other"
            )
        self.horizon = None if horizon is None else _checked_horizon(horizon, self.rewards.size)
        if gamma is None:
            gamma = 1 if self.average or self.horizon else DEFAULT_GAMMA
        discount = numbers(gamma, "gamma")
        if discount.size != 1 or not 0 <= discount.item() <= 1:
            raise ValueError(f"gamma must be one number, from 0 to 1, found {gamma}")
        self.gamma = float(discount.item())
        if self.average and self.gamma < 1:
            raise ValueError(f"average has no discount, but gamma is {self.gamma}: leave gamma out")
        self.transitions = checks.transitions(transitions, self.allowed)
        states = self.num_states
        first = shaped(
            np.full(states, 1 / states) if start is None else numbers(start, "start"),
            (states,),
            "start",
            "(S,)",
        )
        self.start = first / checks.row_totals(first[None], lambda _: "start")
        self.endings(self.usable())  # refuses a problem whose episodes cannot go on, or cannot end

    def _read_tables(self, rewards: np.ndarray, costs: np.ndarray, allowed: Any) -> None:
        if rewards.ndim != 2 or not rewards.size:
            raise ValueError(f"rewards must have shape (S, A), found {rewards.shape}")
        self.num_states, self.num_actions = rewards.shape
        if costs.shape == rewards.shape:
            costs = costs[None]
        if costs.shape[1:] != rewards.shape:
            raise ValueError(
                f"costs must have shape (K, S, A), or (S, A) = {rewards.shape} for one cost, found {costs.shape}"
            )
        mask = (
            np.ones(rewards.shape, bool)
            if allowed is None
            else checks.bools(allowed, rewards.shape, "allowed", "(S, A)")
        )
        if not mask.any(1).all():
            raise ValueError(f"state {mask.any(1).argmin()} has no allowed action: every state needs one")
        self.allowed = mask & (rewards != -np.inf) & (costs != np.inf).all(0)
        self.rewards = numbers(np.where(self.allowed, rewards, 0.0), "rewards")
        self.costs = numbers(np.where(self.allowed, costs, 0.0), "costs")

    @property
    def rows(self) -> Any:
        """The transitions with shape (S*A, S)."""
        return (
            self.transitions
            if sparse.issparse(self.transitions)
            else self.transitions.reshape(-1, self.num_states)
        )

    def usable(self, only_marks: bool = True) -> np.ndarray:
        """The actions that a policy may take, shape (S, A) or (horizon, S, A).

        Huge entries forbid their actions, unless no policy can avoid them. So does a chance of a state with no action.

        :param only_marks: With False, smaller outliers forbid their actions too.
        """
        for marks in (True, None) if only_marks else (False, True, None):
            mask = self.allowed
            if marks is not None:
                mask = mask & ~forbidden.huge_entries(self.rewards, self.costs, self.limits, marks)
            usable = forbidden.avoiding(self.rows, mask, self.gamma, self.horizon)
            if not len(stuck := forbidden.stuck_starts(usable, self.start)):
                return usable
        raise ValueError(
            f"from state {stuck[0]}, every policy may come to a state that has no allowed action"
        )

    def endings(self, usable: np.ndarray) -> Endings | None:
        """How episodes end. It is None unless they must: with γ = 1, and neither a horizon nor `average`.

        :param usable: From `usable`.
        """
        if self.gamma < 1 or self.horizon or self.average:
            return None
        return endings(
            self.rows, ended_states(self.rows, self.rewards, self.costs, usable), self.start, usable
        )

    @classmethod
    def from_gymnasium(
        cls,
        env: gym.Env,
        costs: Any,
        limits: Any,
        gamma: float | None = None,
        *,
        horizon: int | Literal["auto"] | None = "auto",
        allowed: Any = None,
    ) -> "TabularCMDP":
        """From the `P` table of an env such as FrozenLake, CliffWalking or Taxi.

        Terminated transitions lead to one more state, the last, which absorbs and has no reward or cost.

        :param env: The env. A wrapper or an option that makes it differ from its table is refused.
        :param costs: An array (K, S, A), or a function of `(state, action, next_state, reward, terminated)`.
        :param limits: Shape (K,).
        :param gamma: The discount: by default 0.95, or 1 if a `horizon` is given.
        :param horizon: By default, the env's time limit if `gamma` is 1, and otherwise None.
        :param allowed: Bools of shape (S, A): which actions may be taken.
        """
        rows, rewards, expected, start = toy_text.tables_of(env, costs, np.size(limits))
        if isinstance(horizon, str) and horizon == "auto":
            horizon = toy_text.time_limit(env) if gamma == 1 else None
        if allowed is not None:
            allowed = checks.bools(allowed, rewards[:-1].shape, "allowed", "(S, A)")
            allowed = np.pad(allowed, ((0, 1), (0, 0)), constant_values=True)
        return cls(rows, rewards, expected, limits, gamma, start, allowed=allowed, horizon=horizon)

    def to_gymnasium(self) -> TabularEnv:
        """An env whose expected episode sums are this problem's discounted ones."""
        return TabularEnv(self)
