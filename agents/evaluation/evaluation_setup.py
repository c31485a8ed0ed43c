"""Which costs a test measures, and under which limits. The one place where arguments, env and record meet."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from safe_acrobot.agents.limits import CostLimits, Limits, limits_for, max_costs_in_order, snapped
from safe_acrobot.agents.report import LimitWarning
from safe_acrobot.agents.report.bounds import ConfidenceBounds
from safe_acrobot.agents.training_setup import TrainingSetup, WorstEpisodes, statistic_keys
from safe_acrobot.wrappers.costs import (
    CostError,
    CostKey,
    CostReader,
    PerCost,
    as_numbers,
    cost_key_for,
    cost_reader,
)
from safe_acrobot.wrappers.lookup import env_attribute


class MaxCost:
    """The user's bound on the worst that an episode can be, in the order of the costs.

    Under a lower limit it is the least value that matters, so a number below the limit is taken for that.
    """

    def __init__(self, max_cost: PerCost | None, reader: CostReader, limits: Limits) -> None:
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


class EvaluationSetup:
    """An argument that is given wins. Limits then come from the env, and everything else from the record.

    `limits` and `max_cost` exist once `settle` has been called.

    :param env: The env of the test.
    :param setup: The record of the policy's training.
    :param cost_limits: The user's argument, or None.
    :param cost_key: The user's argument, or None.
    :param max_cost: The user's argument, or None.
    """

    limits: Limits
    max_cost: MaxCost

    def __init__(
        self,
        env: Any,
        setup: TrainingSetup,
        cost_limits: CostLimits | None,
        cost_key: CostKey | None,
        max_cost: PerCost | None,
    ) -> None:
        self.setup = setup
        self.cost_key = cost_key or setup.cost_key or cost_key_for(env)
        same_costs = setup.cost_key is None or list(self.cost_key) == list(setup.cost_key)
        if cost_limits is None and same_costs and self.cost_key != "cost":
            cost_limits = setup.limits_by_name()  # the env's own may be those of another key
        self._from_env = cost_limits is None and env_attribute(env, "cost_limits") is not None
        self._from_record = cost_limits is None and not self._from_env
        self.given = limits_for(env, cost_limits, setup.limits_by_name() if same_costs else setup.cost_limits)
        self.reader = cost_reader(env, self.cost_key, self.given, setup.cost_layout if same_costs else None)
        self._given_max_cost = max_cost
        if max_cost is not None:
            as_numbers(max_cost, "max_cost")

    def warn_if_too_few(self, episodes: int, error: float) -> None:
        """Before any episode is played: warn of a risk that this many cannot show, however safe the policy."""
        limits = Limits(self.given)
        confidence_bounds = ConfidenceBounds(limits, np.full(len(limits), np.inf), error)
        for cost in np.flatnonzero(limits.is_chance).tolist():
            if episodes < (least := confidence_bounds.least_episodes(cost)):
                name = f" for {list(self.given)[cost]}" if isinstance(self.given, dict) else ""
                percent = 100 * limits.constraint_limits[cost]
                warnings.warn(
                    f"{episodes:,} episodes cannot show a risk of {percent:.10g}%{name}: that "
                    f"needs at least {least:,}, and more if any is out of range",
                    LimitWarning,
                    stacklevel=3,
                )

    def settle(self) -> None:
        """Match the limits to the costs, once a step has shown what those are."""
        self.limits = Limits.arranged(self.given, self.reader)
        self.max_cost = MaxCost(self._given_max_cost, self.reader, self.limits)
        self.max_cost.check_record(self.worst_in(self.setup.worst))
        if self._from_env and (trained := self.setup.limits_by_name()) is not None:
            in_order = trained
            if isinstance(trained, dict) and set(trained) == set(self.reader.names):
                in_order = [trained[name] for name in self.reader.names]
            if Limits(in_order).each != self.limits.each:
                warnings.warn(
                    f"this test uses the env's default limits, {self.given}, but the policy was held to "
                    f"{self.setup.cost_limits}. To test those, pass cost_limits=policy.cost_limits.",
                    LimitWarning,
                    stacklevel=2,
                )

    def keys(self, deterministic: bool) -> list[str]:
        """Under which the worst episodes of this test are recorded."""
        return statistic_keys(self.reader.sources, self.limits, self.setup.cost_discount, deterministic)

    def worst_in(self, record: WorstEpisodes, deterministic: bool | None = None) -> np.ndarray:
        """For each cost, the worst episode in a record that counts in this test, or -inf.

        A deterministic policy inherits the episodes of its sampling self, since their costs may have come from
        the env. The exception is a limit of 0, which a single exploring step would put out of reach.

        :param deterministic: How the policy acts. With None, every episode counts.
        """
        sampling, without_sampling = (
            np.array([record.get(key, -np.inf) for key in self.keys(mode)]) for mode in (False, True)
        )
        if deterministic is None:
            return np.maximum(sampling, without_sampling)
        if deterministic:
            return np.where(
                self.limits.constraint_limits == 0, without_sampling, np.maximum(sampling, without_sampling)
            )
        return sampling

    def as_setup(self) -> TrainingSetup:
        """The record of a policy that was tested in this way."""
        limits = self.setup.cost_limits if self._from_record else self.given
        return replace(self.setup, cost_limits=limits, cost_key=self.cost_key, cost_layout=self.reader.layout)
