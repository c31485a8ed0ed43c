"""What `solve` returns."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

Progress = Callable[[int, float, float], None]
STATELESS_CALLS = 3  # in a row: one or two are someone trying it out


class _Usage:
    __slots__ = ("stateless_calls",)

    def __init__(self) -> None:
        self.stateless_calls = 0


@dataclass(frozen=True)
class Solution:
    """What `solve` returns. It has SB3's `predict`, so `evaluate` can play it.

    :param policy: The probability of each action in each state, shape (S, A), or (horizon, S, A).
    :param value: Its expected discounted reward, or with `average` its long-run mean.
    :param costs: The same for its costs, shape (K,).
    :param multipliers: The Lagrange multipliers, shape (K,): the value that one more unit of each limit would add.
    :param gap: No policy within the limits beats `value + gap`.
    :param violation: How far the costs are over their limits, summed.
    :param iterations: Of the outer loop.
    :param inner_iterations: Of all the inner solves.
    :param history: A row (iteration, gap, violation) for some of the iterations.
    :param method: The one that answered: "columns" (column generation), "lp", "arcpo" or "pdo".
    :param occupancy: The expected discounted number of times that each action is taken in each state, in the policy's
        shape. With `average`, the fraction of the steps.
    """

    policy: np.ndarray = field(repr=False)
    value: float
    costs: np.ndarray
    multipliers: np.ndarray
    gap: float
    violation: float
    iterations: int
    inner_iterations: int
    history: np.ndarray = field(repr=False)
    method: str
    occupancy: np.ndarray = field(repr=False)
    _usage: _Usage = field(default_factory=_Usage, init=False, repr=False, compare=False)

    def to_dict(self) -> dict[str, Any]:
        """Its fields by name."""
        return {each.name: getattr(self, each.name) for each in fields(self) if each.init}

    def predict(
        self,
        observation: Any,
        state: tuple[np.ndarray, ...] | None = None,
        episode_start: Any = None,
        deterministic: bool = False,
    ) -> tuple[np.ndarray, tuple[np.ndarray, ...] | None]:
        """Draw an action, with NumPy's global generator.

        :param observation: The number of a state, or an array of them.
        :param state: What the last call returned. With a horizon it holds the number of the step, so pass it back.
        :param episode_start: Which envs start an episode. Or pass `state=None` at each reset.
        :param deterministic: Whether to take the most likely action. That is another policy, which may break a limit.
        :return: The action, and the state for the next call.
        """
        states = np.asarray(observation)
        count = self.policy.shape[-2]
        if states.ndim > 1 or states.dtype.kind not in "iu" or ((states < 0) | (states >= count)).any():
            raise ValueError(
                f"an observation is the number of a state, from 0 to {count - 1}, not {observation!r}"
            )
        if self.policy.ndim == 2:
            chances = self.policy[states]
        else:
            steps = self._steps(states.size, state, episode_start)
            chances, state = self.policy[steps.reshape(states.shape), states], (steps + 1,)
        if not deterministic:
            totals = chances.cumsum(-1)
            return np.asarray(
                (totals <= np.random.random((*states.shape, 1)) * totals[..., -1:]).sum(-1)
            ), state
        if (chances.max(-1) < 1).any():
            warnings.warn(
                "deterministic=True plays another policy than the one that was solved for, and it may break the limits",
                stacklevel=2,
            )
        return np.asarray(chances.argmax(-1)), state

    def _steps(self, envs: int, state: tuple[np.ndarray, ...] | None, episode_start: Any) -> np.ndarray:
        starts = np.broadcast_to(
            np.asarray(state is None if episode_start is None else episode_start, bool), envs
        )
        usage = self._usage
        usage.stateless_calls = usage.stateless_calls + 1 if state is None and episode_start is None else 0
        advice = (
            "pass back the state that predict returns, with episode_start=dones, or state=None at each reset"
        )
        if usage.stateless_calls == STATELESS_CALLS:
            warnings.warn(f"with no state, predict takes every step for the first: {advice}", stacklevel=3)
        if state is None and not starts.all():
            raise ValueError(f"this policy depends on the number of the step: {advice}")
        steps = np.where(starts, 0, 0 if state is None else state[0])
        if (steps >= len(self.policy)).any():
            raise ValueError(f"an episode has gone past the horizon of {len(self.policy):,} steps: {advice}")
        return steps


class ConvergenceError(RuntimeError):
    """The solver stopped before it had proved its answer good enough.

    :param message: The cause.
    :param solution: As far as it got, with its true gap.
    """

    def __init__(self, message: str, solution: Solution | None = None) -> None:
        super().__init__(message)
        self.solution = solution


class InfeasibleError(ValueError):
    """No policy meets the limits.

    :param message: The cause.
    :param at_fault: The indices of the limits that cannot be met together.
    """

    def __init__(self, message: str, at_fault: tuple[int, ...] = ()) -> None:
        super().__init__(message)
        self.at_fault = at_fault
