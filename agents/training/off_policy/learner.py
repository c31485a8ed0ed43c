"""Soft actor-critic's update, with the costs' values weighted by the multipliers."""

import math
from typing import Any

import numpy as np
import torch

from safe_acrobot.agents.policies import ActorPolicy
from safe_acrobot.agents.settings import SoftActorCriticSettings
from safe_acrobot.agents.training.off_policy import budget
from safe_acrobot.agents.training.off_policy.actions import Objective, actions_for
from safe_acrobot.agents.training.off_policy.critics import CostCritic, RewardCritic
from safe_acrobot.agents.training.off_policy.entropy import EntropyTuner
from safe_acrobot.agents.training.off_policy.inputs import Inputs
from safe_acrobot.agents.training.off_policy.network import WEIGHT_DECAY, Network, Pace
from safe_acrobot.agents.training.off_policy.replay import Batch, Replay

POLICY_DELAY = 2  # updates of the critics for each of the actor
RESCALING = 0.05  # the scales are measured again when the replay buffer has grown by this fraction
RECENT_FRACTION = 0.5  # of its rows are recent,
SAMPLED_ROWS = 30_000  # and at most this many of those are measured
DECAY_ROWS = 8000  # a critic's extra weight decay is this over the rows of the replay buffer,
LARGEST_DECAY = 0.4  # or this if it is less,
NOISY = 0.3  # once this fraction of the reward's targets' variance is unexplained
IMITATION_STEPS = 2000
LAST_IMITATION_RATE = 0.1  # of the first
PARTS = "actor", "reward", "costs", "inputs"


class Learner:
    """It holds the actor and the critics. `publish` copies the actor into the policy."""

    def __init__(
        self,
        policy: ActorPolicy,
        n_costs: int,
        settings: SoftActorCriticSettings,
        rng: np.random.Generator,
        device: torch.device,
    ) -> None:
        self.settings = settings
        self.rng = rng
        self.actions = actions = actions_for(policy.action_space)
        self.inputs = Inputs(policy.sizes[0], actions.n_inputs, settings.batch_size)
        self.actor = Network(policy.sizes, rng, device)

        def critic(inputs: np.ndarray, heads: int) -> Network:
            sizes = [len(inputs), *policy.critic_arch, heads * actions.n_choices]
            return Network(sizes, rng, device)

        self.reward = RewardCritic([critic(self.inputs.plain, 1) for _ in range(2)])
        self.costs = CostCritic(critic(self.inputs.whole, n_costs), n_costs)
        self.tuner = EntropyTuner()
        self.gamma = 0.0
        self.updates = 0
        self._measured_rows = 0
        self._published = np.zeros(0, np.float32)
        self.publish(policy)

    def publish(self, policy: ActorPolicy) -> None:
        """Give the policy the actor's weights. If someone has changed its own, the actor takes those first."""
        weights, mean, scale = policy.arrays()
        if len(self._published) and not np.array_equal(weights, self._published):
            self.actor.parameters[:] = weights
        weights[:], mean[:], scale[:] = self.actor.parameters, *self.inputs.statistics[:2]
        self._published = weights.copy()

    def act(self, observations: np.ndarray, deployed: np.ndarray) -> np.ndarray:
        """Stored actions for flat observations: the deployed network's in some envs, and exploring in the others."""
        outputs = self.actor.forward(self.inputs.normalized(observations))
        if not deployed.any():
            return self.actions.explore(outputs, self.rng)
        return np.where(deployed, self.actions.best(outputs), self.actions.explore(outputs, self.rng))

    def rescale(self, replay: Replay, gamma: float, costs_changed: bool = False) -> None:
        """Measure the scales of observations, rewards and costs again, if there is enough that is new."""
        new_rows = replay.count - self._measured_rows
        if new_rows > RESCALING * min(self._measured_rows, replay.most_rows):
            self._measured_rows = replay.count
            recent = replay.latest(math.ceil(RECENT_FRACTION * len(replay)), SAMPLED_ROWS)
            self.inputs.measure(replay.latest(new_rows).next_observations, recent.next_observations)
            self.inputs.measure_actions(recent.actions)
            reward_size = math.sqrt(np.mean(np.square(replay.held.shaped[:, 0], dtype=float)))
            self.tuner.reward_size = reward_size or self.tuner.reward_size
            self.reward.rescale(reward_size)
        elif gamma == self.gamma and not costs_changed:
            return
        self.gamma = gamma
        self.costs.rescale(replay.held.shaped[:, 1:], 1 / (1 - gamma))

    def _sample(self, replay: Replay) -> Batch:
        n_steps = budget.return_steps(self.settings, self.actions.n_inputs, self.gamma)
        return replay.sample(self.settings.batch_size, n_steps, self.gamma, self.rng)

    def imitate(self, replay: Replay) -> None:
        """Fit the actor to the stored actions."""
        for rate in np.geomspace(1, LAST_IMITATION_RATE, IMITATION_STEPS) * self.settings.learning_rate:
            batch = self._sample(replay)
            outputs = self.actor.forward(self.inputs.observe(batch.observations))
            self.actor.descend(self.actions.imitation_gradient(outputs, batch.actions), Pace(rate))

    def update(self, replay: Replay, weights: np.ndarray, progress: float, with_actor: bool = True) -> None:
        """One step of the critics, and after every other one a step of the actor and the temperature.

        :param replay: The steps to learn from.
        :param weights: Of the shaped costs in the penalty.
        :param progress: The fraction of training that is done, from 0 to 1.
        :param with_actor: Whether the actor may move.
        """
        settings, actions, inputs = self.settings, self.actions, self.inputs
        pace = Pace(settings.learning_rate, self._weight_decay(len(replay)), settings.tau)
        target_entropy = self._target_entropy(progress)
        batch = self._sample(replay)
        rewards, costs = self._targets(batch, target_entropy)
        inputs.observe(batch.observations)
        action, taken = actions.taken(batch.actions)
        inputs.act(action)
        self.reward.fit(inputs.plain, taken, rewards, pace)
        self.costs.fit(inputs.whole, taken, costs, pace)
        self.updates += 1
        if not with_actor or self.updates % POLICY_DELAY:
            return

        outputs = self.actor.forward(inputs.observed)
        draw = actions.draw(outputs, self.rng)
        inputs.act(draw.inputs)
        objective = Objective(self.reward, self.costs, weights, self.tuner.temperature)
        gradient, self.tuner.entropy = actions.gradient(outputs, draw, inputs, objective)
        self.actor.descend(gradient / self.tuner.reward_size, Pace(pace.rate))
        self.tuner.update((target_entropy - self.tuner.entropy) / actions.entropy_unit)

    def _weight_decay(self, rows: int) -> float:
        """Of the critics. Many updates on few noisy rows would fit the noise. On clean ones, decay slows learning."""
        noise = min(self.reward.unexplained_variance / NOISY, 1.0)
        return WEIGHT_DECAY + min(DECAY_ROWS / rows, LARGEST_DECAY) * noise**2

    def _targets(self, batch: Batch, target_entropy: float) -> tuple[np.ndarray, np.ndarray]:
        """For the reward's critics, and for the costs'."""
        inputs = self.inputs
        draw = self.actions.draw(self.actor.forward(inputs.observe(batch.last_observations)), self.rng)
        inputs.act(draw.inputs)
        values = np.minimum(*self.reward.values(inputs.plain, averaged=True))
        reward = (values * draw.probabilities).sum(0)
        # The bonus is 0 on average, so it pays neither to prolong an episode nor to end it.
        reward += self.tuner.temperature * (draw.entropies - target_entropy)
        costs = (self.costs.values(inputs.whole, averaged=True) * draw.probabilities).sum(1)
        return batch.returns[0] + batch.discounts * reward, batch.returns[1:] + batch.discounts * costs

    def _target_entropy(self, progress: float) -> float:
        if self.settings.target_entropy != "auto":
            return self.settings.target_entropy
        first, last = self.actions.target_entropies
        return (first + min(progress, 1.0) * (last - first)) * self.actions.entropy_unit

    def state_dict(self) -> dict[str, Any]:
        return {
            **{name: getattr(self, name).state_dict() for name in PARTS},
            "tuner": vars(self.tuner),
            "published": self._published,
            "gammas": [self.gamma],
            "counters": (self._measured_rows, self.updates),
            "rng": self.rng.bit_generator.state,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name in PARTS:
            getattr(self, name).load_state_dict(state[name])
        self.tuner = EntropyTuner(**{name: state["tuner"][name] for name in vars(self.tuner)})
        self._published = state["published"]
        self.gamma = float(state["gammas"][0])
        self._measured_rows, self.updates = state["counters"]
        self.rng.bit_generator.state = state["rng"]
