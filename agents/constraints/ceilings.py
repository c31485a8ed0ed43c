"""The most that one episode can cost, where the user or the env makes that known."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from safe_acrobot.agents.constraints.limits import Limits, max_costs_in_order, snapped
from safe_acrobot.wrappers.costs import CostReader
from safe_acrobot.wrappers.description import describe_env
from safe_acrobot.wrappers.layout import CostError, CostLayout, PerCost, as_numbers
from safe_acrobot.wrappers.lookup import env_attribute, get_in_each_env, wrapper_stack
from safe_acrobot.wrappers.steps import SourceSteps

LOOSEST = 100  # times the limit: a higher ceiling would need too many episodes to be of use
ATTRIBUTE = "max_step_cost"


class MaxCost:
    """The user's bound on the worst that an episode can be, in the order of the costs.

    Under a lower limit it is the least value that matters, so a number below the limit is taken for that.
    """

    def __init__(self, max_cost: PerCost | None, reader: CostReader | CostLayout, limits: Limits) -> None:
        self.names = reader.names
        self.limits = limits
        self.values = max_costs_in_order(max_cost, reader)
        self.signs = np.where((limits.signs < 0) & (-self.values >= limits.thresholds), -1.0, 1.0)
        self.max_values = np.where(self.signs == limits.signs, self.signs * self.values, np.inf)

    def check(self, statistics: np.ndarray, whose: str = "an episode's") -> None:
        """Raise if any of the episodes' statistics, shape (n_episodes, n_costs), contradicts it."""
        past = self.signs * snapped(statistics, self.values) > self.signs * self.values
        for episode, cost in np.argwhere(past)[:1]:
            raise CostError(
                f"{whose} {self.names[cost]} was {statistics[episode, cost]:.10g}, past its max_cost of "
                f"{self.values[cost]:.10g}: give the worst that an episode can have, or leave it out"
            )

    def check_record(self, worst: np.ndarray) -> None:
        """The same for the worst episodes on record, which are negated for a lower limit, or -inf if unknown."""
        known = np.isfinite(worst) & np.isfinite(self.max_values)
        self.check(np.where(known, self.limits.signs * worst, self.values)[None], "a recorded episode's")


class EnvCeilings:
    """Works out ceilings from an env's `max_step_cost`, or from a cost that is a bool, and from its time limit."""

    def __init__(self, env: Any) -> None:
        self.env = describe_env(env)
        on_batch = any(ATTRIBUTE in dir(layer) for layer in wrapper_stack(env))
        self._declared = [env_attribute(env, ATTRIBUTE)] if on_batch else get_in_each_env(env, ATTRIBUTE)

    def _declared_steps(self, reader: CostReader) -> np.ndarray:
        """The most that one step can cost in any of the envs, or inf."""

        def in_order(declared: Any) -> np.ndarray:
            by_name = declared if isinstance(declared, Mapping) else {}
            if declared is not None and not by_name and reader.is_envs_own:
                values = as_numbers(declared, ATTRIBUTE)
                if len(values) not in (1, len(reader.names)):
                    raise CostError(
                        f"the env's {ATTRIBUTE} has {len(values)} values, for the costs {reader.names}"
                    )
                by_name = dict(
                    zip(reader.layout.env_order, np.resize(values, len(reader.names)), strict=True)
                )
            return as_numbers([by_name.get(name, np.inf) for name in reader.names], ATTRIBUTE)

        return np.max([in_order(declared) for declared in self._declared or [None]], 0)

    def _most_steps(self, discount: float, source: SourceSteps) -> float:
        """The largest discounted number of the source's steps in an episode."""
        steps = min(self.env.time_limit or np.inf, (self.env.outer_time_limit or np.inf) * source.most)
        if discount == 1 or np.isinf(steps):
            return steps
        return min(steps, source.most * (1 - discount**steps) / (1 - discount))

    def known(
        self, limits: Limits, reader: CostReader, discount: float, source: SourceSteps
    ) -> tuple[np.ndarray, list[str]]:
        """For each limit: the largest constraint value or inf, and whether that is "declared" or "derived"."""
        values = np.full(len(limits), np.inf)
        kinds = ["seen"] * len(limits)
        if np.isinf(steps := self._most_steps(discount, source)):
            return values, kinds
        declared = self._declared_steps(reader)
        for k, limit in enumerate(limits.each):
            repeats = steps if limit.of == "sum" else source.most if source.merged else 1
            options = {
                "declared": declared[k] if limit.sign > 0 and not source.changed else np.inf,
                "derived": float(limit.sign > 0) if reader.bools[k] else np.inf,
            }
            for kind, step_ceiling in options.items():
                ceiling = max(step_ceiling, step_ceiling * repeats)  # an episode may be a single step
                if (
                    limit.threshold
                    and ceiling <= LOOSEST * abs(limit.threshold) < np.inf
                    and limit.risk is None
                ):
                    values[k] = ceiling
                    kinds[k] = kind
                    break
        return values, kinds
