"""A constrained MDP as tables."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from scipy import sparse

from safe_acrobot.agents.exact.tabular.endings import Endings, ended_states, endings
from safe_acrobot.agents.exact.tabular.env import TabularEnv


def _numbers(value: object, name: str, infinite: bool = False) -> np.ndarray:
    try:
        array = np.asarray(value)
        if array.dtype.kind not in "biuf":
            raise TypeError
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be an array of real numbers") from None
    array = array.astype(float)
    bad = ~(np.isfinite(array) | (infinite & (array == np.inf)))
    if bad.any():
        at = np.argwhere(bad)[0].tolist() if array.ndim else ""
        raise ValueError(f"{name}{at} is {array[bad].flat[0]}: expected a finite number, not NaN or infinity")
    return array


def _shaped(array: Any, shape: tuple[int, ...], name: str, letters: str) -> Any:
    if array.shape != shape:
        raise ValueError(f"{name} must have shape {letters} = {shape}, found {array.shape}")
    return array


def _row_totals(rows: Any, name: Callable[[int], str]) -> np.ndarray:
    """Rows that are distributions up to float32 or six decimals pass; the caller divides by the totals."""
    entries = np.diff(rows.indptr) if sparse.issparse(rows) else rows.shape[1]
    totals = np.asarray(rows.sum(1)).ravel()
    if (off := ~(np.abs(totals - 1) <= 1e-4 + 5e-7 * entries)).any():
        raise ValueError(f"{name(int(off.argmax()))} must sum to 1, but it sums to {totals[off][0]:.6g}")
    if rows.min() < 0:
        raise ValueError(f"{name(int(rows.argmin()) // rows.shape[1])} holds a negative probability")
    return totals


class TabularCMDP:
    """A constrained MDP with S states, A actions and K costs: maximise the discounted reward within the limits.

    :param transitions: Probabilities as a dense array (S, A, S), or a SciPy sparse one (S*A, S) with row `s*A + a`.
    :param rewards: Shape (S, A).
    :param costs: Shape (K, S, A), or (S, A) for one cost.
    :param limits: On the expected discounted sums of the costs, shape (K,). A limit may be `inf`.
    :param gamma: The discount. With 1, episodes must end, in states after which nothing is earned or spent.
    :param start: The distribution of the first state, shape (S,). By default it is uniform.
    """

    def __init__(
        self, transitions: Any, rewards: Any, costs: Any, limits: Any, gamma: float = 0.95, start: Any = None
    ) -> None:
        discount = _numbers(gamma, "gamma")
        if discount.size != 1 or not 0 <= discount.item() <= 1:
            raise ValueError(f"gamma must be one number, from 0 to 1, found {gamma}")
        self.gamma = float(discount.item())
        self.rewards = _numbers(rewards, "rewards")
        if self.rewards.ndim != 2 or not self.rewards.size:
            raise ValueError(f"rewards must have shape (S, A), found {self.rewards.shape}")
        states, actions = self.num_states, self.num_actions = self.rewards.shape
        self.limits = np.atleast_1d(_numbers(limits, "limits", infinite=True))
        self.costs = _numbers(costs, "costs")
        if self.costs.shape == self.rewards.shape:
            self.costs = self.costs[None]
        _shaped(self.costs, (len(np.atleast_1d(self.costs)), states, actions), "costs", "(K, S, A)")
        _shaped(self.limits, (len(self.costs),), "limits", "(K,)")

        def row_name(row: int) -> str:
            return f"the row of transitions for state {row // actions}, action {row % actions}"

        if sparse.issparse(transitions):
            rows = sparse.csr_array(
                _shaped(transitions, (states * actions, states), "sparse transitions", "(S*A, S)")
            )
            parts = _numbers(rows.data, "transitions.data"), rows.indices.copy(), rows.indptr.copy()
            rows = sparse.csr_array(parts, rows.shape)
            rows.check_format(full_check=True)
            rows.sum_duplicates()
            rows.data /= np.repeat(_row_totals(rows, row_name), np.diff(rows.indptr))
            self.transitions = rows
        else:
            dense = _shaped(
                _numbers(transitions, "transitions"), (states, actions, states), "transitions", "(S, A, S)"
            )
            self.transitions = dense / _row_totals(dense.reshape(-1, states), row_name).reshape(
                states, actions, 1
            )
        first = np.full(states, 1 / states) if start is None else _numbers(start, "start")
        self.start = first / _row_totals(_shaped(first, (states,), "start", "(S,)")[None], lambda _: "start")
        _ = self.endings  # refuses a problem whose episodes cannot end

    @property
    def endings(self) -> Endings | None:
        """None unless γ is 1."""
        if self.gamma < 1:
            return None
        return endings(self.rows, ended_states(self.rows, self.rewards, self.costs), self.start)

    @property
    def rows(self) -> Any:
        """The transitions with shape (S*A, S)."""
        return (
            self.transitions
            if sparse.issparse(self.transitions)
            else self.transitions.reshape(-1, self.num_states)
        )

    @classmethod
    def from_gymnasium(cls, env: gym.Env, costs: Any, limits: Any, gamma: float = 0.95) -> "TabularCMDP":
        """From the `P` table of an env such as FrozenLake, CliffWalking or Taxi.

        Terminated transitions lead to one more state, the last, which absorbs and has no reward or cost.

        :param env: The env.
        :param costs: An array (K, S, A), or a function of `(state, action, next_state, reward, terminated)`.
        :param limits: Shape (K,).
        :param gamma: The discount.
        """
        table = getattr(env.unwrapped, "P", None)
        if table is None:
            raise ValueError(
                f"{type(env.unwrapped).__name__} has no table P of transitions, as FrozenLake has"
            )
        states = len(table)
        actions = len(table[0])
        count = np.size(limits)
        rewards = np.zeros((states + 1, actions))
        expected = np.zeros((count, states + 1, actions))
        entries = [(1.0, states * actions + action, states) for action in range(actions)]
        for state, action in np.ndindex(states, actions):
            for chance, after, reward, terminated in table[state][action]:
                entries.append((chance, state * actions + action, states if terminated else after))
                rewards[state, action] += chance * reward
                if callable(costs):
                    cost = np.atleast_1d(
                        _numbers(costs(state, action, after, reward, terminated), "costs(...)")
                    )
                    expected[:, state, action] += chance * _shaped(cost, (count,), "costs(...)", "(K,)")
        if not callable(costs):
            given = np.array(_numbers(costs, "costs"), ndmin=3)
            expected[:, :-1] = _shaped(given, (count, states, actions), "costs", "(K, S, A)")
        chances, sources, targets = zip(*entries, strict=True)
        rows = sparse.csr_array((chances, (sources, targets)), shape=(rewards.size, states + 1))
        start = getattr(env.unwrapped, "initial_state_distrib", np.full(states, 1 / states))
        return cls(rows, rewards, expected, limits, gamma, np.append(start, 0))

    def to_gymnasium(self) -> TabularEnv:
        """An env whose expected episode sums are this problem's discounted ones."""
        return TabularEnv(self)
