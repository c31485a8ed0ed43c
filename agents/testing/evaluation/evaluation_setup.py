"""Which costs a test measures, and under which limits. The one place where arguments, env and record meet."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from safe_acrobot.agents.constraints.ceilings import EnvCeilings, MaxCost
from safe_acrobot.agents.constraints.episodes import Episodes
from safe_acrobot.agents.constraints.limits import CostLimits, Limits, limits_for, snapped, stored_limits
from safe_acrobot.agents.constraints.record import WorstEpisodes, statistic_keys, worst_of_all
from safe_acrobot.agents.constraints.training_setup import TrainingSetup
from safe_acrobot.agents.report import LimitWarning
from safe_acrobot.agents.report.bounds import ConfidenceBounds
from safe_acrobot.wrappers.costs import CostKey, cost_key_for, cost_reader
from safe_acrobot.wrappers.layout import PerCost, as_numbers
from safe_acrobot.wrappers.lookup import env_attribute
from safe_acrobot.wrappers.steps import SourceSteps


class EvaluationSetup:
    """An argument that is given wins. Limits then come from the env, and everything else from the record.

    `limits` and `max_cost` exist once `settle` has been called.

    :param env: The VecEnv of the test.
    :param setup: The record of the policy's training.
    :param cost_limits: The user's argument, or None.
    :param cost_key: The user's argument, or None.
    :param max_cost: The user's argument, or None.
    :param sequential: Whether the test may stop at any time.
    :param scenario: The env's name among several, under which its episodes are recorded.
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
        sequential: bool = False,
        scenario: str | None = None,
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
        numbers: Any = None if max_cost is None else as_numbers(max_cost, "max_cost").tolist()
        self._given_max_cost: Any = (
            dict(zip(max_cost, numbers, strict=True)) if isinstance(max_cost, Mapping) else numbers
        )
        self.sequential = sequential
        self.ceilings = EnvCeilings(env)
        self._is_other_env = scenario is not None or self.ceilings.env.differs_from(setup.record.env)
        self._place = str(self.ceilings.env) + ("" if scenario is None else f", as the scenario {scenario!r}")

    def warn_if_too_few(self, episodes: float, bounds: ConfidenceBounds | None = None) -> None:
        """Warn of a limit that this many episodes cannot show, however safe the policy.

        :param bounds: Those of the test, once a step has shown its costs. Before that, only a risk can be told.
        """
        is_settled = bounds is not None
        limits = Limits(self.given) if bounds is None else bounds.limits
        bounds = bounds or ConfidenceBounds(limits, np.full(len(limits), np.inf), sequential=self.sequential)
        names = (
            self.reader.names if is_settled else list(self.given) if isinstance(self.given, dict) else None
        )
        for cost in np.flatnonzero(limits.is_chance != is_settled).tolist():
            if episodes >= (least := bounds.least_episodes(cost)):
                continue
            name = f" for {names[cost]}" if names else ""
            if not is_settled:
                problem = f"a risk of {100 * limits.constraint_limits[cost]:.10g}%{name}"
                way_out = ", and more if any is out of range"
            else:
                problem = f"the limit{name}"
                way_out = ". Or give a max_cost, the lower the better, or use Limit(..., risk=...)"
            warnings.warn(
                f"{int(episodes):,} episodes cannot show {problem}: that needs at least {least:,}{way_out}",
                LimitWarning,
                stacklevel=3,
            )

    def settle(self) -> None:
        """Match the limits to the costs, once a step has shown what those are."""
        self.limits = Limits.arranged(self.given, self.reader)
        self.max_cost = MaxCost(self._given_max_cost, self.reader, self.limits)
        self._worst_here = self.worst_in(
            worst_of_all(self.setup.worst, self.setup.record.worst()), envs=(True,)
        )
        self.max_cost.check_record(self._worst_here)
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

    def keys(self, deterministic: bool, in_own_env: bool = True) -> list[str]:
        """Under which the worst episodes of this test are recorded, or those of the env of training."""
        keys = statistic_keys(
            self.reader.layout.sources, self.limits, self.setup.cost_discount, deterministic
        )
        return [f"{key}, in {self._place}" for key in keys] if in_own_env and self._is_other_env else keys

    def worst_of(self, episodes: Episodes, deterministic: bool) -> WorstEpisodes:
        return dict(
            zip(self.keys(deterministic), (self.limits.signs * episodes.costs).max(0).tolist(), strict=True)
        )

    def worst_in(
        self,
        record: WorstEpisodes,
        modes: tuple[bool, ...] = (False, True),
        envs: tuple[bool, ...] = (False, True),
    ) -> np.ndarray:
        """For each cost, the worst episode in a record, or -inf. The other arguments go to `keys`."""
        tables = [self.keys(mode, in_own_env) for mode in modes for in_own_env in envs]
        return np.max([[record.get(key, -np.inf) for key in keys] for keys in tables], 0)

    def worst_that_counts(self, own: WorstEpisodes, deterministic: bool, lowest: np.ndarray) -> np.ndarray:
        """For each cost, the worst episode on the run's record, or among the `own` ones of the networks in a test.

        Under a limit of 0 on a cost that is never negative, only the policy's own count. Otherwise a single cost
        anywhere in the run, or one exploring step of a policy that is now deterministic, would put it out of reach.

        :param lowest: The lowest constraint values in the test.
        """
        is_forbidden = (self.limits.constraint_limits == 0) & (lowest >= 0)
        anywhere = self.worst_in(worst_of_all(own, self.setup.record.worst()))
        return np.where(is_forbidden, self.worst_in(own, modes=(deterministic,)), anywhere)

    def confidence_bounds(
        self, error: float, source_steps: SourceSteps, worst: np.ndarray
    ) -> ConfidenceBounds:
        """With the first ceiling that exists for each cost. An env's is passed over if `worst` is past it."""
        values, kinds = self.ceilings.known(self.limits, self.reader, self.setup.cost_discount, source_steps)
        values = np.where(snapped(np.maximum(worst, self._worst_here), values) > values, np.inf, values)
        is_given = np.isfinite(self.max_cost.max_values)
        kinds = np.where(is_given, "given", kinds).tolist()
        return ConfidenceBounds(
            self.limits,
            np.where(is_given, self.max_cost.max_values, values),
            error,
            self.sequential,
            tuple(kinds),
        )

    def terms(self) -> dict[str, Any]:
        """What the extension of a test must keep."""
        return {
            "env": tuple(self.ceilings.env),
            "cost_limits": stored_limits(self.given),
            "cost_key": self.cost_key,
            "cost_discount": self.setup.cost_discount,
            "max_cost": self._given_max_cost,
        }

    def as_setup(self) -> TrainingSetup:
        """The record of a policy that was tested in this way."""
        limits = self.setup.cost_limits if self._from_record else self.given
        return replace(self.setup, cost_limits=limits, cost_key=self.cost_key, cost_layout=self.reader.layout)
