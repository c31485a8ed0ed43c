"""The public face that `ARCPO` and `ARCPOCallback` have in common."""

import math
import tempfile
from pathlib import Path

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.base_class import BaseAlgorithm

from safe_acrobot.agents import policies
from safe_acrobot.agents.constrained import charts
from safe_acrobot.agents.controller import Controller
from safe_acrobot.agents.limits import CostLimits, Limits, stored_limits
from safe_acrobot.agents.output_policy import OutputPolicy
from safe_acrobot.agents.output_policy.blueprint import Blueprint, policy_of, snapshot
from safe_acrobot.agents.output_policy.probes import greedy_actions, probes
from safe_acrobot.agents.settings import DualSettings
from safe_acrobot.wrappers.costs import CostError, CostKey, CostReader

ENDLESS = 1_000_000  # the steps that a run with no end is planned for, at first


def planned_steps(model: BaseAlgorithm) -> int:
    """The length of the run. One with no end is taken to be never more than half done."""
    total = model._total_timesteps
    return max(ENDLESS, 2 * model.num_timesteps) if math.isinf(total) else max(1, int(total))


class Constrained:
    """`latest` holds the values that the latest round logged. A change to `cost_limits` holds from then on."""

    settings: DualSettings
    cost_limits: CostLimits | None
    cost_key: CostKey
    controller: Controller | None = None
    latest: dict[str, float] = {}
    _reader: CostReader

    def _trained_model(self) -> BaseAlgorithm:
        raise NotImplementedError

    @property
    def cost_discount(self) -> float:
        return self.settings.cost_discount

    @property
    def multipliers(self) -> np.ndarray:
        """Those in force, in reward per unit of cost."""
        if self.controller is not None:
            return self.controller.multipliers.copy()
        return np.zeros(0 if self.cost_limits is None else len(Limits(self.cost_limits)))

    @property
    def output_policy(self) -> OutputPolicy:
        """Algorithm 2's output. Until a round has ended, that is the policy as it stands."""
        model, controller = self._trained_model(), self.controller
        if controller is None or not controller.members.members:
            members, weights, worst = [snapshot(model)], np.ones(1), None
        else:
            (members, weights), worst = controller.members.mixture(), controller.worst_costs
        terms = self.cost_discount, self.cost_limits, self.cost_key
        policy = OutputPolicy(Blueprint.of(model), members, weights, worst, *terms)
        policy.set_random_seed(model.seed)
        return policy

    def _rehearse(self) -> None:
        """Play and save an output policy, so that what cannot work fails before the training and not after."""
        try:
            policy = self.output_policy
            greedy_actions(policy.blueprint, policy.members[0], probes(policy.blueprint, policy.members[0]))
            with tempfile.TemporaryDirectory() as folder:
                policy.save(Path(folder, "policy"))
        except OSError:
            pass  # a machine with no room for scratch files says nothing about the policy
        except Exception as error:  # a user's own network can fail in any way
            raise ValueError(
                "this model's policy cannot be built again from its policy_kwargs and weights, so training could "
                f"return no output policy: {type(error).__name__}: {error}"
            ) from error

    def _meet_costs(self, reader: CostReader) -> Controller:
        """The controller, made when the first step has shown what the costs are."""
        assert self.cost_limits is not None
        limits, model, self._reader = Limits.arranged(self.cost_limits, reader), self._trained_model(), reader
        if self.controller is None:
            self.controller = Controller(self.settings, reader.names, limits, model.seed)
        elif self.controller.names != reader.names:
            raise CostError(
                f"the duals were trained on the costs {self.controller.names}, not {reader.names}"
            )
        self.controller.set_limits(limits)
        self.controller.sources, space = reader.sources, model.action_space
        dials = math.prod(space.shape) if isinstance(space, spaces.Box) else 0
        self.controller.temperature.dials = self.controller.schedule.dials = dials
        settings = {"cost_limits": stored_limits(limits.each), **self.settings.model_dump()}
        charts.write_header(model.logger, reader.names, settings)
        return self.controller

    def _rounds(self) -> int:
        return 0 if self.controller is None else self.controller.dual.round - 1

    def _end_round_if_over(self) -> bool:
        model, controller = self._trained_model(), self.controller
        if controller is None or not controller.round_is_over(planned_steps(model)):
            return False
        if self.cost_limits is not None:
            controller.set_limits(Limits.arranged(self.cost_limits, self._reader))
        self.latest = controller.end_round(lambda: snapshot(model), model.num_timesteps, planned_steps(model))
        charts.record(model.logger, self.latest)
        return True

    def _tend_noise(self) -> None:
        """After an on-policy update: a Gaussian's noise fades, and a frozen choice that breaks a limit thaws."""
        model, controller = self._trained_model(), self.controller
        if controller is not None:
            progress, temperature = model.num_timesteps / planned_steps(model), controller.temperature
            policies.cap_spread(policy_of(model), temperature.spread(progress, controller.episodes_seen))
            if temperature.frozen:
                policies.thaw(policy_of(model))
