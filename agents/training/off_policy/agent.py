"""AR-CPO with soft actor-critic, as an SB3 algorithm of its own."""

from typing import Any, Unpack

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3 import HerReplayBuffer
from stable_baselines3.common.callbacks import BaseCallback

from safe_acrobot import compat
from safe_acrobot.agents.constraints.limits import CostLimits, Limits
from safe_acrobot.agents.policies import ActorPolicy
from safe_acrobot.agents.settings import OffPolicyKeywords, OffPolicySettings, spell_out, unknown_name
from safe_acrobot.agents.training.constrained import charts
from safe_acrobot.agents.training.constrained.agent import ConstrainedAgent, OnStep
from safe_acrobot.agents.training.constrained.constrained import planned_steps
from safe_acrobot.agents.training.constrained.limit_range import LimitRange, Ranges
from safe_acrobot.agents.training.off_policy import budget
from safe_acrobot.agents.training.off_policy.collector import Collector
from safe_acrobot.agents.training.off_policy.deployed import DeployedEpisodes
from safe_acrobot.agents.training.off_policy.hindsight import Hindsight, checked_keywords
from safe_acrobot.agents.training.off_policy.learner import Learner
from safe_acrobot.agents.training.off_policy.replay import Replay
from safe_acrobot.wrappers.adapter import AnyEnv
from safe_acrobot.wrappers.cost_vec_env import CostVecEnv
from safe_acrobot.wrappers.costs import CostKey

FIRST_UPDATES = 1000  # of the critics alone, before the actor leaves a `warmup_policy`


@spell_out(OffPolicySettings)
class OffPolicyARCPO(ConstrainedAgent):
    """The agent for slow simulators: soft actor-critic with a critic for each cost, and AR-CPO's multipliers.

    Some episodes of training are played by the deterministic network that will be deployed. If its costs differ from
    the exploring actor's, those alone move the multipliers.
    `output_policy` holds its snapshots: pass it to `certify`.

    :param policy: "MlpPolicy" or "MultiInputPolicy". Either flattens any observation, and normalises it.
    :param env: A Gymnasium env, a Gymnasium vector env or an SB3 VecEnv, with Box or Discrete actions.
    :param cost_limits: A number or a `Limit` for each cost, by name or in the env's order. By default, the env's.
    :param cost_key: The key of `info` that holds the costs, or several keys.
    :param limit_range: One cost's name and two limits, such as `{"energy": (10, 100)}`. Training then goes from the
        looser to the tighter, and keeps snapshots for `tradeoff`, and for `certify` at any limit between them.
    :param warmup_policy: Anything with SB3's `predict`, such as the controller in use today. It plays the first steps
        in place of random actions, and the actor starts as an imitation of it. `save` leaves it out.
    :param replay_buffer_class: SB3's `HerReplayBuffer` turns on hindsight experience replay, for a goal env.
    :param replay_buffer_kwargs: Its `n_sampled_goal` and `goal_selection_strategy`.
    :param policy_kwargs: `net_arch`, as for SB3's SAC. By default, two layers of 128.
    :param tensorboard_log: A folder for TensorBoard's events.
    :param verbose: With 1, each round's values are printed.
    :param seed: Of the networks, the actions and the env.
    :param device: Where the networks are trained. "auto" is the CPU, which is quicker unless they are large.
    :param settings: Any of the keywords of `DualSettings` and `SoftActorCriticSettings`.
    """

    policy_aliases = {"MlpPolicy": ActorPolicy, "MultiInputPolicy": ActorPolicy}
    policy: ActorPolicy
    settings: OffPolicySettings
    learner: Learner
    _action_spaces = spaces.Box, spaces.Discrete
    _deploys_deterministic = True

    def __init__(
        self,
        policy: str | type[ActorPolicy],
        env: AnyEnv | str | None,
        cost_limits: CostLimits | None = None,
        *,
        cost_key: CostKey = "cost",
        limit_range: Ranges | None = None,
        warmup_policy: Any = None,
        replay_buffer_class: type[HerReplayBuffer] | None = None,
        replay_buffer_kwargs: dict[str, Any] | None = None,
        policy_kwargs: dict[str, Any] | None = None,
        tensorboard_log: str | None = None,
        verbose: int = 0,
        seed: int | None = None,
        device: torch.device | str = "auto",
        **settings: Unpack[OffPolicyKeywords],
    ) -> None:
        self.settings = OffPolicySettings.checked(settings)
        if policy not in (*self.policy_aliases, ActorPolicy):
            raise ValueError(
                f'OffPolicyARCPO\'s policy is "MlpPolicy" or "MultiInputPolicy", not {policy!r}. For a CNN or a '
                "network of your own, use SB3's SAC or DQN with ARCPOCallback"
            )
        if unknown := [name for name in policy_kwargs or () if name != "net_arch"]:
            raise ValueError(unknown_name(unknown[0], ["net_arch"], "key of policy_kwargs"))
        if warmup_policy is not None and not callable(getattr(warmup_policy, "predict", None)):
            raise TypeError(
                f"warmup_policy needs SB3's predict method, and a {type(warmup_policy).__name__} has none"
            )
        if replay_buffer_class not in (None, HerReplayBuffer) or (
            replay_buffer_kwargs and not replay_buffer_class
        ):
            raise ValueError(
                "replay_buffer_class can only be HerReplayBuffer, and replay_buffer_kwargs are for that"
            )
        self.warmup_policy = warmup_policy
        self._her = checked_keywords(replay_buffer_kwargs) if replay_buffer_class else None
        device = "cpu" if device == "auto" else device
        self._init_agent(
            ActorPolicy, env, cost_limits, cost_key, policy_kwargs, tensorboard_log, verbose, seed, device
        )
        self._limit_range = LimitRange.checked(limit_range, self.cost_limits)

    def _setup_model(self) -> None:
        rng = self._start_setup()
        assert self.cost_limits is not None
        limits = Limits(self.cost_limits)
        self.policy = ActorPolicy(self.observation_space, self.action_space, **self.policy_kwargs)
        self.learner = Learner(self.policy, limits.n_shaped_costs, self.settings, rng, self.device)
        widths = self.policy.sizes[0], self.learner.actions.n_stored, 1 + limits.n_shaped_costs, len(limits)
        self.replay = Replay(self.settings.buffer_size, widths)
        self._collector = Collector(self.policy, self.learner, self.replay)
        self._deployed = DeployedEpisodes(len(limits))
        self._updates_due = 0.0
        self._set_hindsight()

    def _set_hindsight(self) -> None:
        if self._her and self.env is not None:
            self._collector.hindsight = Hindsight(self.env, self.policy.columns, self._her)

    def _prepare(self, cost_env: CostVecEnv) -> None:
        self._set_hindsight()
        rows_per_step = 1 + (self._her["n_sampled_goal"] if self._her else 0)
        steps = compat.total_timesteps(self) - self.num_timesteps + budget.ROLLOUT + self.n_envs
        self.replay.reserve(steps * rows_per_step)
        self.learner.publish(self.policy)

    def _restart_episodes(self) -> None:
        super()._restart_episodes()
        self._collector.restart_episodes()

    def _iterate(self, cost_env: CostVecEnv, callback: BaseCallback, on_step: OnStep) -> bool:
        """A few steps, and the updates that they pay for."""
        settings, collector, planned = self.settings, self._collector, planned_steps(self)
        progress = self.num_timesteps / planned
        callback.on_rollout_start()
        self._mid_rollout = True
        steps = collector.collect(
            cost_env,
            self._last_obs,
            budget.rollout_steps(self.n_envs),
            self._deployed.fraction(progress),
            self.warmup_policy,
            on_step,
        )
        self._last_obs = steps.observations
        counted = steps.deployed | (not collector.is_warming_up and not self._deployed.count_alone(progress))
        shaped, episodes = self._take_in(
            steps.rewards_and_costs, steps.own_rewards, steps.ends, steps.stepped, counted
        )
        if len(episodes) and not collector.is_warming_up and self.controller is not None:
            values = self.controller.limits.constraint_values(episodes.costs)
            self._deployed.note(values, steps.deployed[steps.ends & steps.stepped])
        self._note_observations(steps.observations, self.n_envs)
        collector.store(steps, shaped)
        self._mid_rollout = False
        if steps.stopped:
            return False
        if collector.is_warming_up and collector.steps >= budget.learning_starts(settings, planned):
            self._end_warmup()
        if self._end_round_if_over():
            self._start_round()
        self._end_rollout(callback)
        if not collector.is_warming_up:
            self._updates_due += steps.ends.size * budget.updates_per_step(settings, planned)
            self._train(int(self._updates_due), progress)
            self._updates_due %= 1
        return True

    def _rescale(self, costs_changed: bool = False) -> None:
        gamma = self._collector.horizon.gamma(self.settings, self.learner.actions.n_inputs)
        self.learner.rescale(self.replay, gamma, costs_changed)

    def _end_warmup(self) -> None:
        assert self.controller is not None
        self._collector.is_warming_up = False
        self._rescale()
        if self.warmup_policy is not None:
            self.learner.imitate(self.replay)
            self.learner.publish(self.policy)
            self.controller.members.keep("warm-up", self._snapshot())
            self._train(FIRST_UPDATES, 0.0, with_actor=False)

    def _start_round(self) -> None:
        controller, learner = self.controller, self.learner
        assert controller is not None
        if controller.limits.is_peak.any():
            controller.cost_shaper.charge_peaks(self.replay.held.shaped[:, 1:], self.replay.held.costs)
            self._rescale(costs_changed=True)
        tuner = learner.tuner
        logged = {"ent_coef": tuner.temperature, "entropy": tuner.entropy, "n_updates": learner.updates}
        is_alone = self._deployed.count_alone(self.num_timesteps / planned_steps(self))
        logged |= {"gamma": learner.gamma, "deployed_alone": float(is_alone)}
        charts.record(self.logger, {f"train/{name}": value for name, value in logged.items()})

    def _train(self, updates: int, progress: float, with_actor: bool = True) -> None:
        assert self.controller is not None
        self._rescale()
        self.learner.publish(self.policy)
        weights = self.controller.penalty_weights.astype(np.float32)
        for _ in range(updates):
            self.learner.update(self.replay, weights, progress, with_actor)
        self.learner.publish(self.policy)
        self._n_updates = self.learner.updates

    def _own_arguments(self) -> dict[str, Any]:
        return (
            {"replay_buffer_class": HerReplayBuffer, "replay_buffer_kwargs": self._her} if self._her else {}
        )

    def state_dict(self) -> dict[str, Any]:
        """All that training has changed, the replay buffer included."""
        own = {"replay": self.replay.state_dict(), "collector": self._collector.state_dict()}
        own |= {"deployed": self._deployed.state_dict()}
        return super().state_dict() | own | {"updates_due": self._updates_due}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """The reverse of `state_dict`.

        :param state: What that returned.
        """
        super().load_state_dict(state)
        self.replay.load_state_dict(state["replay"])
        self._collector.load_state_dict(state["collector"])
        self._deployed.load_state_dict(state.get("deployed", {}))
        self._updates_due = float(state["updates_due"])
        if self.replay.count != state["replay"]["count"]:
            self._collector.restart_episodes()
