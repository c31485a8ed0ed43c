"""Entropy-regularised TRPO with a critic head for the reward, each cost and the entropy."""

from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.running_mean_std import RunningMeanStd

from safe_acrobot.agents import policies
from safe_acrobot.agents.arcpo import horizon
from safe_acrobot.agents.arcpo.critic import Critic
from safe_acrobot.agents.arcpo.rollout import Rollout
from safe_acrobot.agents.arcpo.trpo import TrustRegion
from safe_acrobot.agents.networks import kernels
from safe_acrobot.agents.networks.distributions import distribution_for
from safe_acrobot.agents.settings import LearnerSettings, annealed
from safe_acrobot.wrappers.adapter import row
from safe_acrobot.wrappers.stepper import joined


def _units(policy: policies.MlpPolicy, split: int, size: int) -> np.ndarray:
    """Of the actor's parameters: its last layer, which ends at `split`, is in those of the actions."""
    units = np.ones(size, np.float32)
    if isinstance(policy.action_space, spaces.Box):
        half = policies.half_range(policy.action_space)
        last = np.append(np.repeat(half, policy.mlp_extractor.latent_dim_pi), half)
        units[split - len(last) : split] = last
    return units


class Learner:
    """Updates the torch policy's parameters in place, through arrays that share their memory."""

    def __init__(
        self, policy: policies.MlpPolicy, settings: LearnerSettings, rng: np.random.Generator
    ) -> None:
        self.settings, self.rng, self._terminates = settings, rng, False
        policy.set_training_mode(False)
        actor, critic = policies.actor_modules(policy), policies.critic_modules(policy)
        own = [policy.log_std] if hasattr(policy, "log_std") else []
        parameters = policies.shared_array([*policies.parameters_of(actor), *own])
        split = len(parameters) - sum(part.numel() for part in own)
        self.actor = policies.network_for(policy, actor, parameters[:split])
        self.distribution = distribution_for(policy.action_space, parameters[split:])
        self.trust_region = TrustRegion(
            parameters, self.actor, self.distribution, _units(policy, split, len(parameters))
        )
        network = policies.network_for(policy, critic, policies.shared_array(policies.parameters_of(critic)))
        self.critic = Critic(network, *(part.detach().numpy() for part in policy.value_net.parameters()))
        self._normalizers = [m for m in (actor[0], critic[0]) if isinstance(m, policies.NormalizingExtractor)]
        self._seen = RunningMeanStd(1e-8, (actor[0].features_dim,))  # type: ignore[arg-type]
        self._addresses = [parameter.data_ptr() for parameter in policy.parameters()]

    def following(self, policy: policies.MlpPolicy) -> "Learner":
        """Itself, or a new one if the policy has moved to other memory, as a copy or `load_from_vector` does."""
        if self._addresses == [parameter.data_ptr() for parameter in policy.parameters()]:
            return self
        learner = Learner(policy, self.settings, self.rng)
        learner.load_state_dict(self.state_dict())
        return learner

    def state_dict(self) -> dict[str, Any]:
        return {
            "critic": self.critic.state_dict(),
            "seen": vars(self._seen),
            "rng": self.rng.bit_generator.state,
            "terminates": self._terminates,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.critic.load_state_dict(state["critic"])
        self._seen.mean, self._seen.var, self._seen.count = (
            state["seen"][k] for k in ("mean", "var", "count")
        )
        self.rng.bit_generator.state = state["rng"]
        self._terminates = state.get("terminates", False)

    def update(
        self,
        rollout: Rollout,
        surprise: np.ndarray,
        weights: np.ndarray,
        progress: float,
        length: float = 0.0,
    ) -> dict[str, float]:
        """One policy step on `weights` @ (reward, charges, surprise), then the critic's. Returns what to log."""
        self._terminates |= bool(rollout.ended.sum() > sum(map(len, rollout.cut_short)))
        gamma, gae_lambda = horizon.discounts(self.settings, length, self._terminates)
        s, (steps, envs, _) = self.settings, rollout.signals.shape
        size = steps * envs
        signals = np.empty((size, len(weights)), np.float32)
        signals[:, :-1], signals[:, -1] = rollout.signals.reshape(size, -1), surprise
        if rollout.cut_short:
            rows = np.concatenate(rollout.cut_short)
            final = self.critic.network.prepare(joined(rollout.final_observations))
            signals[rows] += gamma * self.critic.values(final, len(rows))

        inputs = self.actor.prepare(rollout.observations)  # the critic's are the same
        values = self.critic.values(inputs, size + envs)
        each = kernels.advantages(
            signals.reshape(steps, envs, -1),
            values.reshape(steps + 1, envs, -1),
            rollout.ended,
            gamma,
            gae_lambda,
        ).reshape(size, -1)
        shaped = each @ np.float32(weights)
        shaped = (shaped - shaped.mean()) / (shaped.std() + np.float32(1e-30))

        max_kl = annealed(s.max_kl, s.max_kl * s.kl_decay, progress)
        acted = row(inputs, slice(size))
        kl = self.trust_region.step(acted, rollout.frozen, rollout.actions, shaped, max_kl, s, self.rng)
        rate = annealed(s.learning_rate, s.learning_rate * s.learning_rate_decay, progress)
        batch = int(np.clip(size // 32, 64, 512)) if s.critic_batch == "auto" else s.critic_batch
        loss = self.critic.fit(acted, each + values[:size], s.critic_epochs, batch, rate, self.rng)
        self._normalize(rollout.observations)
        return {"train/kl": kl, "train/critic_loss": loss}

    def _normalize(self, observations: np.ndarray) -> None:
        if not self._normalizers:
            return
        columns = observations.reshape(len(observations), -1).T.astype(float, order="C")
        if not np.isfinite(mean := columns.mean(1)).all():
            raise ValueError("expected finite observations, but the env returned NaN or infinity")
        self._seen.update_from_moments(mean, columns.var(1), len(observations))
        for normalizer in self._normalizers:
            normalizer.mean.numpy()[:] = self._seen.mean
            normalizer.scale.numpy()[:] = 1 / np.sqrt(self._seen.var + 1e-8)
