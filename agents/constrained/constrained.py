"""The public face that `ARCPO` and `ARCPOCallback` have in common."""

import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm

from safe_acrobot.agents.constrained import charts
from safe_acrobot.agents.controller import Controller
from safe_acrobot.agents.output_policy import OutputPolicy
from safe_acrobot.agents.output_policy.actors import Blueprint, snapshot
from safe_acrobot.agents.settings import DualSettings
from safe_acrobot.wrappers.costs import CostError, CostKey, CostReader, PerCost, as_limits


class Constrained:
    """`latest` holds the values that the latest round logged."""

    settings: DualSettings
    cost_limits: PerCost | None
    cost_key: CostKey
    controller: Controller | None = None
    latest: dict[str, float] = {}

    def _trained_model(self) -> BaseAlgorithm:
        raise NotImplementedError

    @property
    def multipliers(self) -> np.ndarray:
        """Those in force, in reward per unit of cost."""
        if self.controller is not None:
            return self.controller.multipliers.copy()
        return np.zeros(0 if self.cost_limits is None else len(as_limits(self.cost_limits)))

    @property
    def output_policy(self) -> OutputPolicy:
        """Algorithm 2's output. Until a round has ended, that is the policy as it stands."""
        model, controller = self._trained_model(), self.controller
        if controller is None or not controller.members.members:
            members, weights, worst = [snapshot(model)], np.ones(1), None
        else:
            (members, weights), worst = controller.members.mixture(), controller.worst_costs
        policy = OutputPolicy(Blueprint.of(model), members, weights, worst, self.settings.cost_discount)
        policy.set_random_seed(model.seed)
        return policy

    def _controller_for(self, reader: CostReader) -> Controller:
        """The controller, made when the first step has shown what the costs are."""
        assert self.cost_limits is not None
        limits, model = reader.arrange(self.cost_limits, "cost_limits"), self._trained_model()
        if self.controller is None:
            self.controller = Controller(self.settings, reader.names, limits, model.seed)
        elif self.controller.names != reader.names:
            raise CostError(
                f"the duals were trained on the costs {self.controller.names}, not {reader.names}"
            )
        self.controller.limits = limits
        charts.write_header(
            model.logger, reader.names, {"cost_limits": limits.tolist(), **self.settings.model_dump()}
        )
        return self.controller

    def _rounds(self) -> int:
        return 0 if self.controller is None else self.controller.dual.round - 1

    def _end_round_if_over(self) -> bool:
        model, controller = self._trained_model(), self.controller
        if controller is None or not controller.round_is_over(model._total_timesteps):
            return False
        self.latest = controller.end_round(
            lambda: snapshot(model), model.num_timesteps, model._total_timesteps
        )
        charts.record(model.logger, self.latest)
        return True
