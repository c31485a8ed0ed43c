"""Entropy-regularised TRPO with a critic head for the reward, each cost and the entropy."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.running_mean_std import RunningMeanStd

from safe_acrobot.agents import policies
from safe_acrobot.agents.networks.distributions import distribution_for
from safe_acrobot.agents.settings import ARCPOSettings, annealed
from safe_acrobot.agents.training.arcpo import horizon
from safe_acrobot.agents.training.arcpo.advantages import Transitions
from safe_acrobot.agents.training.arcpo.critic import Critic
from safe_acrobot.agents.training.arcpo.look_ahead import Constraints, LookAhead
from safe_acrobot.agents.training.arcpo.network import network_for
from safe_acrobot.agents.training.arcpo.rollout import Rollout
from safe_acrobot.agents.training.arcpo.step_size import GradientSignal
from safe_acrobot.agents.training.arcpo.trpo import Batch, TrustRegion
from safe_acrobot.wrappers.batches import row


def _units(policy: policies.MlpPolicy, split: int, size: int, follow_std: bool) -> np.ndarray:
    """The unit of each parameter. The actor's last layer, which ends at `split`, has the units of the actions.

    With `follow_std`, the actor's shrink with a Gaussian's standard deviation. Its Fisher matrix grows as that falls,
    and a fixed damping would let a step change the policy wildly in states that the batch lacks. With more actions
    they shrink less: the matrix then has a higher rank, and a few conjugate gradient steps never reach such directions.
    """
    units = np.ones(size, np.float32)
    if isinstance(policy.action_space, spaces.Box):
        half = policies.half_range(policy.action_space)
        last = np.append(np.repeat(half, policy.mlp_extractor.latent_dim_pi), half)
        units[split - len(last) : split] = last
        if follow_std:
            stds = np.exp(policy.log_std.detach().numpy()) / (policies.INITIAL_STD * half)
            units[:split] *= min(1.0, float(stds.mean())) ** (1 / len(stds))
    return units


def _halves(n_steps: int, n_envs: int) -> np.ndarray:
    """1 or -1 for each row of a rollout. Steps of one env are correlated, so envs stay whole as far as possible."""
    size = n_steps * n_envs
    by_env = np.where(np.arange(size) < size // 2, 1, -1).reshape(n_envs, n_steps)
    return by_env.T.ravel().astype(np.float32)


class Objective(NamedTuple):
    """What one update ascends. Its terms are the reward, the shaped costs and the entropy bonus."""

    weights: np.ndarray  # of each term in the Lagrangian
    gammas: np.ndarray  # the discount of each term
    constraints: Constraints | None  # for the look-ahead, if it is on


class Update(NamedTuple):
    """What one update found."""

    logged: dict[str, float]
    increases: np.ndarray  # what the look-ahead added to each multiplier, if it is on
    advantages: np.ndarray  # of the Lagrangian, for each step


class Learner:
    """Updates the torch policy's parameters in place, through arrays that share their memory."""

    def __init__(self, policy: policies.MlpPolicy, settings: ARCPOSettings, rng: np.random.Generator) -> None:
        self.settings = settings
        self.rng = rng
        self.signal = GradientSignal()
        self.look_ahead = LookAhead()
        policy.set_training_mode(False)
        actor = policies.actor_modules(policy)
        critic = policies.critic_modules(policy)
        log_std = [policy.log_std] if hasattr(policy, "log_std") else []
        parameters = policies.shared_array([*policies.parameters_of(actor), *log_std])
        split = len(parameters) - sum(part.numel() for part in log_std)
        self.actor = network_for(policy, actor, parameters[:split])
        self.distribution = distribution_for(policy.action_space, parameters[split:])
        self.trust_region = TrustRegion(parameters, self.actor, self.distribution)
        self._units = partial(_units, policy, split, len(parameters))
        network = network_for(policy, critic, policies.shared_array(policies.parameters_of(critic)))
        self.critic = Critic(network, *(part.detach().numpy() for part in policy.value_net.parameters()))
        self._normalizers = [m for m in (actor[0], critic[0]) if isinstance(m, policies.NormalizingExtractor)]
        self._observation_rms = RunningMeanStd(1e-8, (actor[0].features_dim,))  # type: ignore[arg-type]
        self._addresses = [parameter.data_ptr() for parameter in policy.parameters()]

    def for_policy(self, policy: policies.MlpPolicy) -> "Learner":
        """Itself, or a new one if the policy has moved to other memory, as a copy or `load_from_vector` does."""
        if self._addresses == [parameter.data_ptr() for parameter in policy.parameters()]:
            return self
        learner = Learner(policy, self.settings, self.rng)
        learner.load_state_dict(self.state_dict())
        return learner

    def state_dict(self) -> dict[str, Any]:
        return {
            "critic": self.critic.state_dict(),
            "seen": vars(self._observation_rms),
            "rng": self.rng.bit_generator.state,
            "signal": vars(self.signal),
            "look_ahead": self.look_ahead.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.critic.load_state_dict(state["critic"])
        self._observation_rms.mean = state["seen"]["mean"]
        self._observation_rms.var = state["seen"]["var"]
        self._observation_rms.count = state["seen"]["count"]
        self.rng.bit_generator.state = state["rng"]
        self.signal = GradientSignal(**state["signal"])
        self.look_ahead = LookAhead()
        self.look_ahead.load_state_dict(state["look_ahead"])

    def update(self, rollout: Rollout, bonus: np.ndarray, objective: Objective, progress: float) -> Update:
        """Take one step of the policy, and then fit the critic.

        :param rollout: The steps to learn from.
        :param bonus: The entropy bonus of each step, in nats.
        :param objective: What to ascend.
        :param progress: The fraction of training that is done, from 0 to 1.
        """
        settings = self.settings
        n_steps, n_envs = rollout.dones.shape
        size = n_steps * n_envs
        inputs = self.actor.prepare(rollout.observations)
        critic_inputs = self.critic.network.prepare(rollout.observations)
        transitions = Transitions(rollout, bonus, self.critic, critic_inputs, objective.gammas)
        logged = {}
        if not settings.is_paper_schedule:  # the critic's constant term is solved for, and not only learnt
            offsets = transitions.value_offsets()
            transitions.shift_values(offsets)
            self.critic.shift += offsets
            logged["train/value_offset"] = float(offsets[0])

        follow_noise = settings.adaptive_kl and not settings.is_paper_schedule
        step_fraction = self.signal.step_fraction if follow_noise else 1.0
        gae_lambda = horizon.gae_lambda(settings, step_fraction)
        advantages = transitions.advantages(gae_lambda)
        lagrangian = advantages @ np.float32(objective.weights)
        std = lagrangian.std() + np.float32(1e-30)
        batch = Batch(
            row(inputs, slice(size)),
            rollout.old_distribution,
            rollout.actions,
            (lagrangian - lagrangian.mean()) / std,
        )
        constraints = objective.constraints
        costs = advantages[:, :0] if constraints is None else advantages @ np.float32(constraints.weights)
        costs -= costs.mean(0)
        cost_stds = costs.std(0) + np.float32(1e-30)

        max_kl = step_fraction * annealed(settings.max_kl, settings.max_kl * settings.kl_decay, progress)
        halves = _halves(n_steps, n_envs) if follow_noise or constraints is not None else None
        largest = cost_stds * np.sqrt(2 * max_kl)
        allowed = largest if constraints is None else self.look_ahead.allowed_changes(constraints, largest)
        step = self.trust_region.step(
            batch,
            max_kl,
            self._units(follow_std=not settings.is_paper_schedule),
            settings,
            self.rng,
            costs / cost_stds,
            allowed / cost_stds,
            halves,
            self.signal.fraction,
        )
        if constraints is not None:
            self.look_ahead.note_step(constraints, step.predicted * cost_stds, largest)
        if step.squares is not None:
            self.signal.update(*step.squares)

        epochs = math.ceil(step_fraction * settings.critic_epochs)
        rate = step_fraction * annealed(
            settings.learning_rate, settings.learning_rate * settings.learning_rate_decay, progress
        )
        minibatch = (
            int(np.clip(size // 32, 64, 512)) if settings.critic_batch == "auto" else settings.critic_batch
        )
        returns = transitions.returns(horizon.gae_lambda(settings))
        loss = self.critic.fit(critic_inputs, returns, epochs, minibatch, rate, self.rng)
        self._normalize(rollout.observations)
        logged |= {"train/kl": step.kl, "train/max_kl": max_kl, "train/critic_loss": loss}
        logged |= {"train/gamma": float(objective.gammas[0]), "train/cost_gamma": float(objective.gammas[1])}
        logged["train/gae_lambda"] = gae_lambda
        if follow_noise:
            logged["train/gradient_signal"] = self.signal.fraction
        return Update(logged, step.increases * std / cost_stds, batch.advantages)

    def _normalize(self, observations: np.ndarray) -> None:
        if not self._normalizers:
            return
        columns = observations.reshape(len(observations), -1).T.astype(float, order="C")
        mean = columns.mean(1)
        if not np.isfinite(mean).all():
            raise ValueError("expected finite observations, but the env returned NaN or infinity")
        self._observation_rms.update_from_moments(mean, columns.var(1), len(observations))
        for normalizer in self._normalizers:
            normalizer.mean.numpy()[:] = self._observation_rms.mean
            normalizer.scale.numpy()[:] = 1 / np.sqrt(self._observation_rms.var + 1e-8)
            if isinstance(normalizer, policies.RangeExtractor):
                normalizer.widen(columns.T)
