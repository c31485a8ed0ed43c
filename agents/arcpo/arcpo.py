"""AR-CPO as an SB3 algorithm of its own."""

import contextlib
import math
import time
from functools import partial
from typing import Any, Self, Unpack

import gymnasium as gym
import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.preprocessing import is_image_space
from stable_baselines3.common.type_aliases import MaybeCallback
from stable_baselines3.common.vec_env import VecEnv
from threadpoolctl import threadpool_limits

from safe_acrobot.agents import policies
from safe_acrobot.agents.arcpo import horizon, look_ahead, staggering
from safe_acrobot.agents.arcpo.learner import Learner, Objective
from safe_acrobot.agents.arcpo.rollout import Rollout, collect
from safe_acrobot.agents.arcpo.saving import SavingMixin
from safe_acrobot.agents.arcpo.step_locals import step_locals
from safe_acrobot.agents.constrained import charts
from safe_acrobot.agents.constrained.constrained import planned_steps
from safe_acrobot.agents.controller.temperature import scale_std
from safe_acrobot.agents.episodes import Episodes
from safe_acrobot.agents.limits import CostLimits, Limits, limits_for
from safe_acrobot.agents.settings import ARCPOKeywords, ARCPOSettings, spell_out
from safe_acrobot.wrappers.adapter import AnyEnv, VecEnvAdapter
from safe_acrobot.wrappers.cost_vec_env import CostVecEnv, Step, first_reset
from safe_acrobot.wrappers.costs import CostKey, cost_key_for


@spell_out(ARCPOSettings)
class ARCPO(SavingMixin):
    """The paper's agent: entropy-regularised TRPO with accelerated Lagrange multipliers, as an SB3 algorithm.

    `predict` uses the latest policy. The one that is meant to meet the limits is `output_policy`: pass it to `certify`.

    :param policy: "MlpPolicy", "CnnPolicy", "MultiInputPolicy", or a subclass of the policies of those names.
    :param env: A Gymnasium env, a Gymnasium vector env or an SB3 VecEnv.
    :param cost_limits: A number or a `Limit` for each cost, by name or in the env's order. By default, the env's.
    :param cost_key: The key of `info` that holds the costs, or several keys.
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

    def __init__(
        self,
        policy: str | type[policies.MlpPolicy],
        env: AnyEnv | str | None,
        cost_limits: CostLimits | None = None,
        *,
        cost_key: CostKey = "cost",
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
        kinds = (spaces.Discrete, spaces.MultiDiscrete, spaces.Box)
        BaseAlgorithm.__init__(
            self,
            policy,
            env,  # type: ignore[arg-type]  # `_wrap_env` takes vector envs too
            self.settings.learning_rate,
            dict(policy_kwargs or {}),
            tensorboard_log=tensorboard_log,
            verbose=verbose,
            device="cpu",
            support_multi_env=True,
            seed=seed,
            supported_action_spaces=kinds,
        )
        self.cost_limits = limits_for(self.env, cost_limits)
        self.cost_key = cost_key
        if env is not None:
            self.cost_key = cost_key_for(self.env, cost_key)
            self._setup_model()

    @staticmethod
    def _wrap_env(env: AnyEnv, verbose: int = 0, monitor_wrapper: bool = True) -> VecEnv:
        if isinstance(env, gym.vector.VectorEnv):
            env = VecEnvAdapter(env)
        space = env.observation_space
        for part in space.values() if isinstance(space, spaces.Dict) else [space]:
            if not isinstance(part, spaces.Box | spaces.Discrete | spaces.MultiDiscrete | spaces.MultiBinary):
                raise ValueError(
                    f"SB3's networks cannot take the observation space {space}: wrap the env in "
                    "gymnasium.wrappers.FlattenObservation"
                )
        return BaseAlgorithm._wrap_env(env, verbose, monitor_wrapper)

    def _trained_model(self) -> BaseAlgorithm:
        return self

    def _setup_model(self) -> None:
        if not issubclass(self.policy_class, policies.MlpPolicy):
            raise TypeError("ARCPO's policy must be a subclass of safe_acrobot.agents.policies.MlpPolicy")
        if np.any(getattr(self.action_space, "start", 0)):
            raise ValueError(
                f"SB3 numbers actions from 0, but {self.action_space} does not: shift them in a wrapper"
            )
        if isinstance(self.observation_space, spaces.Discrete | spaces.MultiDiscrete) and np.any(
            self.observation_space.start
        ):
            raise ValueError(
                f"SB3 numbers discrete observations from 0, but {self.observation_space} does not: "
                "shift them in a wrapper"
            )
        assert self.cost_limits is not None
        self._setup_lr_schedule()
        rng = np.random.default_rng(self.seed)
        # Env i is seeded with seed + i, so runs with neighbouring seeds would share their starts.
        self.set_random_seed(None if self.seed is None else int(rng.integers(2**31)))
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

    def learn(
        self,
        total_timesteps: int,
        callback: MaybeCallback = None,
        log_interval: int | None = 1,
        tb_log_name: str = "ARCPO",
        reset_num_timesteps: bool = True,
        progress_bar: bool = False,
    ) -> Self:
        """Train by Algorithm 2 of the paper. The multipliers and the output policy persist across calls.

        :param total_timesteps: The steps to take, summed over the envs. The schedules are planned for this many.
        :param callback: SB3 callbacks.
        :param log_interval: The rounds between writes of the log, or None for none.
        :param tb_log_name: The run's name in TensorBoard.
        :param reset_num_timesteps: Whether the count of steps, and so the schedules, start again.
        :param progress_bar: Whether to show SB3's progress bar.
        :return: The agent.
        """
        if self.env is None:
            raise ValueError("this model has no env to learn from: pass env= to load, or call set_env")
        if self._mid_rollout:  # a Ctrl-C left the envs some steps past what the controller has seen
            self._last_obs = None
            self._mid_rollout = False
        if self.controller is not None and (reset_num_timesteps or self._last_obs is None):
            self.controller.restart_episodes()
        every_step = progress_bar or (callback is not None and getattr(callback, "every_step", True))
        steps = total_timesteps if math.isinf(total_timesteps) else int(total_timesteps)
        setup = partial(self._setup_learn, steps, callback, reset_num_timesteps, tb_log_name, progress_bar)
        is_first_reset = self._last_obs is None and self.seed is not None
        total_timesteps, callback = first_reset(self.env, self.seed, setup) if is_first_reset else setup()
        env = self.env  # callbacks look for it among the locals
        if self.controller is None:
            self._check_serializable()
        callback.on_training_start(locals(), globals())
        self._has_controller = False

        # The matrices are too small for threads to help, and results then do not depend on the core count.
        with (
            threadpool_limits(1, "blas"),
            contextlib.closing(self._new_checker(env, self._new_reader(env))) as checker,
        ):
            cost_env = CostVecEnv(env, checker)
            self._can_stagger = not self.settings.is_paper_schedule and cost_env.can_reset_some
            while self.num_timesteps < total_timesteps:
                self._stagger(cost_env)
                callback.on_rollout_start()
                # step 6: measure the costs
                rollout = self._collect_rollout(cost_env, callback if every_step else None)
                if rollout is None:
                    break
                assert self.controller is not None
                bonus = self.controller.temperature.bonus(
                    rollout.neg_log_prob, rollout.actions, self.action_space
                )
                self.controller.schedule.step_fraction = self._step_fraction()
                round_ended = self._end_round_if_over()  # steps 7, 8 and 10, then 4: update the multipliers
                self._update_current_progress_remaining(self.num_timesteps, total_timesteps)
                callback.on_rollout_end()
                self._train(rollout, bonus)  # step 5: ascend the regularised Lagrangian
                if round_ended and log_interval and self._rounds() % log_interval == 0:
                    self.dump_logs()

        self._keep_latest_if_stopped_early()
        callback.on_training_end()
        if self.controller is not None:
            self.controller.warn_of_missed_limits()
        return self

    def _collect_rollout(self, cost_env: CostVecEnv, callback: BaseCallback | None) -> Rollout | None:
        """One rollout with shaped costs, which the controller has seen. None if the callback stopped training."""
        self.learner = self.learner.for_policy(self.policy)
        learner = self.learner

        def on_step(actions: np.ndarray, step: Step) -> bool:
            if not self._has_controller:
                self._init_controller(cost_env.checker, step.observations)
                self._has_controller = True
            self.num_timesteps += self.n_envs
            if callback is None:
                return True
            callback.update_locals(step_locals(actions, learner.distribution.for_env(actions), step))
            return callback.on_step()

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
        controller = self.controller
        assert controller is not None
        shaped = controller.cost_shaper.shape(rollout.rewards_and_costs, rollout.ends, rollout.stepped)
        measured = rollout.rewards_and_costs.copy()
        measured[..., 0] = rollout.own_rewards
        self._note_episodes(controller.observe(measured, rollout.ends, shaped, rollout.stepped))
        self._note_observations(rollout.observations, len(rollout.actions) + self.n_envs)
        rollout.rewards_and_costs = shaped
        self._mid_rollout = False
        return rollout if continue_training else None

    def _step_fraction(self) -> float:
        """The fraction of their full size that the next steps of the policy and the multipliers have."""
        return self.learner.signal.step_fraction if self.settings.adaptive_kl else 1.0

    def _rollout_steps(self) -> int:
        return horizon.rollout_steps(self.settings, planned_steps(self), self.n_envs)

    def _stagger(self, cost_env: CostVecEnv) -> None:
        if self.controller is not None and self._can_stagger:
            restarted = staggering.envs_to_restart(self.controller, self.n_envs, self._rollout_steps())
            if restarted.any():
                self._last_obs = cost_env.reset_some(restarted, self._last_obs)
                self.controller.drop_episodes(restarted)

    def _note_episodes(self, episodes: Episodes) -> None:
        assert self.ep_info_buffer is not None
        self._episode_num += len(episodes)
        seconds = (time.time_ns() - self.start_time) / 1e9
        kept = slice(-self._stats_window_size, None)
        pairs = zip(episodes.returns[kept].tolist(), episodes.lengths[kept].tolist(), strict=True)
        self.ep_info_buffer.extend({"r": total, "l": int(length), "t": seconds} for total, length in pairs)

    def _train(self, rollout: Rollout, bonus: np.ndarray) -> None:
        """One update of the policy and the critic. `bonus` is the entropy bonus of each step."""
        controller = self.controller
        assert controller is not None
        settings = self.settings
        self.learner = self.learner.for_policy(self.policy)
        watched = np.zeros(0, int)  # the costs that the look-ahead predicts
        allowed_changes = np.zeros(0)
        if settings.look_ahead and not settings.is_paper_schedule and self._rounds():
            watched = np.flatnonzero(np.isfinite(controller.limits.constraint_limits))
            covers = staggering.covers_an_episode(
                controller, len(rollout.dones), self.n_envs, self._can_stagger
            )
            slack = controller.slack_per_step(
                rollout.rewards_and_costs if covers else None,
                with_margin=look_ahead.needs_margin(self.learner.signal.fraction),
            )
            allowed_changes = look_ahead.allowed_changes(slack[watched])
        weights = np.array([1.0, *-controller.penalty_weights, controller.temperature.value])
        fixed_length = controller.fixed_length if self._rounds() else None
        objective = Objective(
            weights=weights,
            gammas=horizon.discounts(settings, fixed_length, len(weights)),
            cost_weights=np.pad(controller.cost_weights()[watched].T, ((1, 1), (0, 0))),
            allowed_changes=allowed_changes,
            follow_noise=settings.adaptive_kl and not settings.is_paper_schedule,
            solve_value_offsets=not settings.is_paper_schedule,
        )
        progress = self.num_timesteps / planned_steps(self)
        logged, increases, advantages = self.learner.update(rollout, bonus, objective, progress)
        for cost, increase in zip(watched, increases, strict=True):
            logged[f"look_ahead/{controller.names[cost]}"] = float(increase)
        if isinstance(self.action_space, spaces.Box):
            policies.cap_std(self.policy)
            factor = controller.temperature.std_factor(advantages, -rollout.neg_log_prob)
            logged["train/std"] = scale_std(self.policy, factor)
        charts.record(self.logger, logged)
        self._n_updates += 1

    def dump_logs(self) -> None:
        """Write the values that have been logged since the last call."""
        seconds = max((time.time_ns() - self.start_time) / 1e9, 1e-9)
        if self.latest:
            self.logger.record("rollout/ep_rew_mean", self.latest["arcpo/return"])
            self.logger.record("rollout/ep_len_mean", self.latest["arcpo/episode_length"])
        self.logger.record("time/fps", int((self.num_timesteps - self._num_timesteps_at_start) / seconds))
        self.logger.record("time/total_timesteps", self.num_timesteps, exclude="tensorboard")
        self.logger.dump(self.num_timesteps)

    def set_env(self, env: AnyEnv, force_reset: bool = True) -> None:
        """Train on another env from now on. It may have another number of copies.

        :param env: With the same spaces and costs.
        :param force_reset: Whether the next `learn` resets it.
        """
        self.n_envs = getattr(env, "num_envs", 1)
        super().set_env(env, force_reset)  # type: ignore[arg-type]
