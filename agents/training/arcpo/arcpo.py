"""AR-CPO as an SB3 algorithm of its own."""

from typing import Any, Unpack

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.preprocessing import is_image_space

from safe_acrobot.agents import policies
from safe_acrobot.agents.constraints.limits import CostLimits, Limits
from safe_acrobot.agents.settings import ARCPOKeywords, ARCPOSettings, spell_out
from safe_acrobot.agents.training.arcpo import horizon, staggering
from safe_acrobot.agents.training.arcpo.learner import Learner, Objective
from safe_acrobot.agents.training.arcpo.look_ahead import Constraints
from safe_acrobot.agents.training.arcpo.rollout import Rollout, collect
from safe_acrobot.agents.training.constrained import charts
from safe_acrobot.agents.training.constrained.agent import ConstrainedAgent, OnStep
from safe_acrobot.agents.training.constrained.constrained import planned_steps
from safe_acrobot.agents.training.constrained.limit_range import LimitRange, Ranges
from safe_acrobot.agents.training.controller.temperature import scale_std
from safe_acrobot.wrappers.adapter import AnyEnv
from safe_acrobot.wrappers.cost_vec_env import CostVecEnv
from safe_acrobot.wrappers.costs import CostKey


@spell_out(ARCPOSettings)
class ARCPO(ConstrainedAgent):
    """The paper's agent: entropy-regularised TRPO with Lagrange multipliers, as an SB3 algorithm.

    `predict` uses the latest policy. The one that is meant to meet the limits is `output_policy`: pass it to `certify`.

    :param policy: "MlpPolicy", "CnnPolicy", "MultiInputPolicy", or a subclass of the policies of those names.
    :param env: A Gymnasium env, a Gymnasium vector env or an SB3 VecEnv.
    :param cost_limits: A number or a `Limit` for each cost, by name or in the env's order. By default, the env's.
    :param cost_key: The key of `info` that holds the costs, or several keys.
    :param limit_range: One cost's name and two limits, such as `{"energy": (10, 100)}`. Training then goes from the
        looser to the tighter, and keeps snapshots for `tradeoff`, and for `certify` at any limit between them.
    :param policy_kwargs: Arguments for the policy, such as `net_arch`, as in SB3.
    :param tensorboard_log: A folder for TensorBoard's events.
    :param verbose: With 1, each round's values are printed.
    :param seed: Of the networks, the actions and the env.
    :param device: It must be the CPU.
    :param settings: Any of the keywords of `DualSettings` and `LearnerSettings`.
    """

    policy_aliases = {
        "MlpPolicy": policies.MlpPolicy,
        "CnnPolicy": policies.CnnPolicy,
        "MultiInputPolicy": policies.MultiInputPolicy,
    }
    policy: policies.MlpPolicy
    settings: ARCPOSettings
    learner: Learner
    _action_spaces = spaces.Discrete, spaces.MultiDiscrete, spaces.Box

    def __init__(
        self,
        policy: str | type[policies.MlpPolicy],
        env: AnyEnv | str | None,
        cost_limits: CostLimits | None = None,
        *,
        cost_key: CostKey = "cost",
        limit_range: Ranges | None = None,
        policy_kwargs: dict[str, Any] | None = None,
        tensorboard_log: str | None = None,
        verbose: int = 0,
        seed: int | None = None,
        device: torch.device | str = "cpu",
        **settings: Unpack[ARCPOKeywords],
    ) -> None:
        self.settings = ARCPOSettings.checked(settings)
        if str(device) not in ("cpu", "auto"):
            raise ValueError(f"ARCPO runs on the CPU, not on {device}; ARCPOCallback works on any device")
        self._init_agent(policy, env, cost_limits, cost_key, policy_kwargs, tensorboard_log, verbose, seed)
        self._limit_range = LimitRange.checked(limit_range, self.cost_limits)

    def _setup_model(self) -> None:
        if not issubclass(self.policy_class, policies.MlpPolicy):
            raise TypeError("ARCPO's policy must be a subclass of safe_acrobot.agents.policies.MlpPolicy")
        rng = self._start_setup()
        assert self.cost_limits is not None
        self.policy_kwargs["heads"] = Limits(self.cost_limits).n_shaped_costs + 2
        space = self.observation_space
        is_mlp = self.policy_class is policies.MlpPolicy
        if (
            self.settings.normalize_observations
            and is_mlp
            and isinstance(space, spaces.Box)
            and not is_image_space(space)
        ):
            self.policy_kwargs.setdefault("features_extractor_class", policies.NormalizingExtractor)
            is_normalized = self.policy_kwargs["features_extractor_class"] is policies.NormalizingExtractor
            if is_normalized and not self.settings.is_paper_schedule:
                self.policy_kwargs.setdefault("range_features", True)
        self.policy = self.policy_class(space, self.action_space, self.lr_schedule, **self.policy_kwargs)
        self.learner = Learner(self.policy, self.settings, rng)

    def _prepare(self, cost_env: CostVecEnv) -> None:
        self._can_stagger = not self.settings.is_paper_schedule and cost_env.can_reset_some

    def _iterate(self, cost_env: CostVecEnv, callback: BaseCallback, on_step: OnStep) -> bool:
        """One rollout and one update, by Algorithm 2 of the paper."""
        self._stagger(cost_env)
        callback.on_rollout_start()
        rollout = self._collect_rollout(cost_env, on_step)  # step 6: measure the costs
        if rollout is None:
            return False
        assert self.controller is not None
        bonus = self.controller.temperature.bonus(rollout.neg_log_prob, rollout.actions, self.action_space)
        if self.settings.adaptive_kl:
            self.controller.schedule.step_fraction = self.learner.signal.step_fraction
        self._end_round_if_over()  # steps 7, 8 and 10, then 4: update the multipliers
        self._end_rollout(callback)
        self._train(rollout, bonus)  # step 5: ascend the regularised Lagrangian
        return True

    def _collect_rollout(self, cost_env: CostVecEnv, on_step: OnStep) -> Rollout | None:
        """One rollout with shaped costs, which the controller has seen. None if the callback stopped training."""
        self.learner = self.learner.for_policy(self.policy)
        learner = self.learner
        self._mid_rollout = True
        rollout, self._last_obs, continue_training = collect(
            cost_env,
            self._last_obs,
            self._rollout_steps(),
            learner.actor,
            learner.distribution,
            learner.rng,
            on_step,
        )
        rollout.rewards_and_costs, _ = self._take_in(
            rollout.rewards_and_costs, rollout.own_rewards, rollout.ends, rollout.stepped
        )
        self._note_observations(rollout.observations, len(rollout.actions) + self.n_envs)
        self._mid_rollout = False
        return rollout if continue_training else None

    def _rollout_steps(self) -> int:
        return horizon.rollout_steps(self.settings, planned_steps(self), self.n_envs)

    def _stagger(self, cost_env: CostVecEnv) -> None:
        if self.controller is not None and self._can_stagger:
            length = int(self.controller.fixed_length)
            self.controller.schedule.lockstep_steps = (
                self.n_envs * length if length > self._rollout_steps() else 0
            )
            restarted = staggering.envs_to_restart(self.controller, self.n_envs, self._rollout_steps())
            if restarted.any():
                self._last_obs = cost_env.reset_some(restarted, self._last_obs)
                self.controller.drop_episodes(restarted)

    def _constraints(self, rollout: Rollout) -> Constraints | None:
        """What the look-ahead needs, or None if it is off."""
        controller = self.controller
        assert controller is not None
        if not self.settings.look_ahead or self.settings.is_paper_schedule or not self._rounds():
            return None
        covers = staggering.covers_an_episode(controller, len(rollout.dones), self.n_envs, self._can_stagger)
        return Constraints(
            values=controller.present_values(rollout.rewards_and_costs if covers else None),
            targets=controller.targets,
            per_step_cost=controller.value_per_step_cost(),
            weights=np.pad(controller.cost_weights().T, ((1, 1), (0, 0))),
        )

    def _train(self, rollout: Rollout, bonus: np.ndarray) -> None:
        """One update of the policy and the critic. `bonus` is the entropy bonus of each step."""
        controller = self.controller
        assert controller is not None
        settings = self.settings
        self.learner = self.learner.for_policy(self.policy)
        weights = np.array([1.0, *-controller.penalty_weights, controller.temperature.value])
        fixed_length = controller.fixed_length if self._rounds() else None
        objective = Objective(
            weights=weights,
            gammas=horizon.discounts(settings, fixed_length, len(weights)),
            constraints=self._constraints(rollout),
        )
        progress = self.num_timesteps / planned_steps(self)
        logged, increases, advantages = self.learner.update(rollout, bonus, objective, progress)
        for cost in np.flatnonzero(np.isfinite(controller.limits.constraint_limits[: len(increases)])):
            logged[f"look_ahead/{controller.names[cost]}"] = float(increases[cost])
        if isinstance(self.action_space, spaces.Box):
            if not settings.is_paper_schedule:
                policies.cap_std(self.policy)
            factor = controller.temperature.std_factor(advantages, -rollout.neg_log_prob)
            logged["train/std"] = scale_std(self.policy, factor)
        charts.record(self.logger, logged)
        self._n_updates += 1
