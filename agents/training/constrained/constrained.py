"""The attributes and the steps of training that the agents and the callback have in common."""

import math
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.vec_env import VecEnv

from safe_acrobot import compat
from safe_acrobot.agents.constraints.ceilings import EnvCeilings
from safe_acrobot.agents.constraints.limits import CostLimits, Limits, checked_limits, stored_limits
from safe_acrobot.agents.constraints.training_setup import TrainingSetup
from safe_acrobot.agents.policy.export import checks
from safe_acrobot.agents.policy.mixture import OutputPolicy
from safe_acrobot.agents.policy.snapshots import normalizers
from safe_acrobot.agents.policy.snapshots.member import Member
from safe_acrobot.agents.policy.snapshots.spec import KNOWN_NOISES, PolicySpec, action_noise_of, snapshot
from safe_acrobot.agents.report import LimitWarning
from safe_acrobot.agents.report.sample import Reservoir
from safe_acrobot.agents.settings import DualSettings
from safe_acrobot.agents.training.constrained import charts
from safe_acrobot.agents.training.constrained.limit_range import SNAPSHOTS, LimitRange
from safe_acrobot.agents.training.controller.controller import LagrangeController
from safe_acrobot.wrappers.batches import Observations
from safe_acrobot.wrappers.costs import CostKey, CostReader, cost_reader
from safe_acrobot.wrappers.layout import CostError
from safe_acrobot.wrappers.steps import StepChecker

CHECKED_OBSERVATIONS = 256
OPEN_ENDED_STEPS = 1_000_000  # the steps that a run with no end is planned for, at first


def planned_steps(model: BaseAlgorithm) -> int:
    """The length of the run. One with no end is taken to be never more than half done."""
    total = compat.total_timesteps(model)
    return max(OPEN_ENDED_STEPS, 2 * model.num_timesteps) if math.isinf(total) else max(1, int(total))


class ConstrainedMixin:
    """The base of all three. A change to the numbers in `cost_limits` takes effect at the end of the round."""

    settings: DualSettings
    cost_limits: CostLimits | None
    cost_key: CostKey
    controller: LagrangeController | None = None
    latest: dict[str, float] = {}
    """The values that the latest round logged, under their TensorBoard tags. It is empty before the first."""
    _reader: CostReader
    _masked: bool | None = None  # whether actions are masked
    _normalizes = True  # whether members apply VecNormalize's statistics by themselves
    _moments: normalizers.Moments | None = None  # noted in training, since the env may be closed afterwards
    _observation_sample: Reservoir | None = None  # observations of the first rollouts, as the model got them
    _limit_range: LimitRange | None = None
    _deploys_deterministic = False
    _first_round = 0  # of this call of `learn`

    def _trained_model(self) -> BaseAlgorithm:
        raise NotImplementedError

    @property
    def cost_discount(self) -> float:
        """The discount of the sums that the limits are on."""
        return self.settings.cost_discount

    @property
    def multipliers(self) -> np.ndarray:
        """The Lagrange multipliers that are in force, in reward per unit of cost."""
        if self.controller is not None:
            return self.controller.multipliers.copy()
        return np.zeros(0 if self.cost_limits is None else len(Limits(self.cost_limits)))

    @property
    def setup(self) -> TrainingSetup:
        """The record of this training, which its output policy carries."""
        limits = None if self.cost_limits is None else checked_limits(self.cost_limits)
        setup = TrainingSetup(limits, self.cost_key, self.cost_discount, masked=self._masked)
        if (controller := self.controller) is None or not controller.layout.sources:
            return setup
        return replace(
            setup,
            cost_layout=controller.layout,
            worst=controller.all_time_worst(),
            lengths=controller.lengths,
            record=controller.record,
            binding=controller.binding_limits(),
        )

    @property
    def output_policy(self) -> OutputPolicy:
        """The mixture of training's snapshots, for `certify`. Before the first round ends, the present policy."""
        model = self._trained_model()
        controller = self.controller
        if controller is None or not controller.members.members:
            members = [self._snapshot()]
            weights = np.ones(1)
        else:
            members, weights = controller.members.mixture()
        spec = PolicySpec.of(model, self._normalizes, self._moments)
        policy = OutputPolicy(spec, members, weights, self.setup, self._deploys_deterministic)
        policy.set_random_seed(model.seed)
        return policy

    def _observation_state(self) -> dict[str, Any]:
        """What training has found out about observations and masks, for a `state_dict`."""
        return {"masked": self._masked, "normalizes": self._normalizes, "moments": self._moments}

    def _load_observation_state(self, state: dict[str, Any]) -> None:
        self._masked = state["masked"]
        self._normalizes = state["normalizes"]
        self._moments = state["moments"]

    def _snapshot(self) -> Member:
        """The policy as it stands, with the worst episodes of its recent training."""
        member = snapshot(self._trained_model(), self._normalizes)
        return member if self.controller is None else member.with_worst(self.controller.recent_worst())

    def _new_reader(self, env: VecEnv) -> CostReader:
        """Once there are multipliers, costs are matched to them by name."""
        recorded = None if self.controller is None else self.controller.layout
        return cost_reader(env, self.cost_key, self.cost_limits, recorded, keep_order=True)

    def _new_checker(self, env: VecEnv, reader: CostReader) -> StepChecker:
        limits = self.cost_limits
        assert limits is not None
        return StepChecker(env, reader, lambda: Limits.arranged(limits, reader).statistics)

    def _check_serializable(self) -> None:
        """Save, load and run an output policy, so that what cannot work fails before the training and not after."""
        self._moments = normalizers.gymnasium_moments(self._trained_model().env)
        try:
            policy = self.output_policy.reloaded()
            spec = policy.spec
            member = policy.members[0]
            checks.first_actions(spec, member, checks.sample_for(spec, member, None))
        except Exception as error:  # a user's own network can fail in any way
            raise ValueError(
                "this model's policy cannot be built again from its policy_kwargs and weights, so training could "
                f"return no output policy: {type(error).__name__}: {error}"
            ) from error
        if spec.env_statistics.moments is not None:
            warnings.warn(normalizers.GYMNASIUM_NORMALIZER_WARNING, LimitWarning, stacklevel=2)
        noise = action_noise_of(self._trained_model())
        if noise is not None and type(noise) not in KNOWN_NOISES:
            warnings.warn(
                f"the output policy cannot keep the action noise {type(noise).__name__}, so its costs may differ from "
                "those in training. certify tests it as it is.",
                LimitWarning,
                stacklevel=2,
            )

    def _init_controller(self, checker: StepChecker, observations: Any) -> LagrangeController:
        """Fix the set-up at the first step, which shows what the costs are. Returns the controller."""
        assert self.cost_limits is not None
        model = self._trained_model()
        reader = checker.reader
        self._reader = reader
        limits = self._present_limits()
        self._normalizes = normalizers.is_last_step(normalizers.vec_normalizer(model.env), observations)
        self._observation_sample = Reservoir(np.random.default_rng(0), CHECKED_OBSERVATIONS)
        self._first_round = self._rounds()
        if self.controller is None:
            self.controller = LagrangeController(self.settings, reader.layout, limits, model.seed)
        elif self.controller.names != reader.names:
            raise CostError(
                f"the multipliers were trained on the costs {self.controller.names}, not {reader.names}"
            )
        self.controller.set_limits(limits)
        self.controller.layout = reader.layout
        self.controller.is_sweeping = self._limit_range is not None
        ceilings = EnvCeilings(model.env)
        self.controller.set_env(ceilings.env)
        self.controller.max_values, _ = ceilings.known(
            limits, reader, self.cost_discount, checker.source_steps
        )
        space = model.action_space
        action_dim = math.prod(space.shape) if isinstance(space, spaces.Box) else 0
        self.controller.temperature.action_dim = action_dim
        self.controller.schedule.action_dim = action_dim
        self.controller.schedule.has_replay_buffer |= isinstance(model, OffPolicyAlgorithm)
        settings = {"cost_limits": stored_limits(limits.each), **self.settings.model_dump()}
        charts.write_header(model.logger, reader.names, settings)
        return self.controller

    def _present_limits(self) -> Limits:
        """Those that training is under now."""
        assert self.cost_limits is not None
        limits, model = Limits.arranged(self.cost_limits, self._reader), self._trained_model()
        if self._limit_range is None:
            return limits
        return self._limit_range.limits_at(
            model.num_timesteps / planned_steps(model), limits, self._reader.names
        )

    def _range_argument(self) -> dict[str, Any]:
        """For a file."""
        return {} if self._limit_range is None else {"limit_range": self._limit_range.stored()}

    def _note_observations(self, observations: Observations, count: int) -> None:
        """Keep some of a batch of the first round's observations, to check snapshots on."""
        if self._observation_sample is not None and self._rounds() == self._first_round:
            self._observation_sample.add(observations, np.zeros(count), np.ones(count, bool))

    def _rounds(self) -> int:
        return 0 if self.controller is None else self.controller.rounds

    def _end_round_if_over(self) -> bool:
        model = self._trained_model()
        controller = self.controller
        if controller is None or not controller.round_is_over(planned_steps(model)):
            return False
        if self.cost_limits is not None:
            controller.set_limits(self._present_limits())
        self.latest = controller.end_round(self._checked_snapshot, model.num_timesteps, planned_steps(model))
        if self._limit_range is not None:
            place = round(SNAPSHOTS * self._limit_range.position(model.num_timesteps / planned_steps(model)))
            controller.members.keep(f"range {place}", controller.members.latest)
        charts.record(model.logger, self.latest)
        return True

    def _checked_snapshot(self) -> Member:
        """Rounds 1, 2, 4, 8 and so on compare it with the model, which takes a vanishing fraction of a long run."""
        model = self._trained_model()
        member = snapshot(model, self._normalizes)
        if self._moments is not None:
            self._moments = normalizers.gymnasium_moments(model.env)
        if self._observation_sample is not None and (self._rounds() + 1).bit_count() == 1:
            checks.check_snapshot(
                model, PolicySpec.of(model, self._normalizes), member, self._observation_sample.table()[0]
            )
        return member

    def _keep_latest_if_stopped_early(self) -> None:
        """Training may have been stopped for the very policy that no round has measured yet."""
        model = self._trained_model()
        controller = self.controller
        if (
            controller is not None
            and controller.members.members
            and model.num_timesteps < planned_steps(model)
        ):
            controller.members.keep("latest", replace(self._snapshot(), round=controller.dual.round))
