"""A member as one torch module, from raw observations to actions. Export and distillation both use it."""

import itertools
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.sac.policies import Actor as SquashedActor
from torch import nn

from safe_acrobot.agents import policies
from safe_acrobot.agents.networks.mlp import INPUT_CLIP
from safe_acrobot.agents.output_policy.blueprint import Blueprint
from safe_acrobot.agents.output_policy.member import Member

TINY = 1e-10  # keeps a uniform draw away from 0 and 1, whose logarithms are infinite


def _tensor(array: Any) -> torch.Tensor:
    return torch.tensor(np.asarray(array), dtype=torch.float32)


class Perceptron(nn.Module):
    """The torch twin of a member on the fast path."""

    def __init__(self, member: Member) -> None:
        super().__init__()
        assert member.mlp is not None
        self.form, sizes = member.mlp, member.mlp["sizes"]
        activation = next(
            kind for kind, code in policies.ACTIVATIONS.items() if code == self.form["activation"]
        )
        with torch.random.fork_rng(devices=[]):
            pairs = [(nn.Linear(*pair), activation()) for pair in itertools.pairwise(map(int, sizes))]
        self.layers = nn.Sequential(*[layer for pair in pairs for layer in pair][:-1])
        nn.utils.vector_to_parameters(_tensor(self.form["parameters"]), self.layers.parameters())
        self.log_std = nn.Parameter(_tensor(member.extra))

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        form, width = self.form, int(self.form["sizes"][0])
        if form["one_hot"]:
            return self.layers((observations.reshape(-1, 1) == torch.arange(width)).float())
        inputs = observations.float().reshape(-1, width)
        if form.get("mean") is not None:
            inputs = ((inputs - _tensor(form["mean"])) * _tensor(form["scale"])).clamp(
                -INPUT_CLIP, INPUT_CLIP
            )
        return self.layers(inputs)


def obstacle(blueprint: Blueprint, member: Member, deterministic: bool) -> str | None:
    """Why this member is not a function of one observation, if it is not."""
    if blueprint.env_statistics is not None:
        return "a wrapper outside its VecNormalize reshapes observations; put VecNormalize outermost"
    if blueprint.needs_masks:
        return "it needs action masks beside the observation"
    if hasattr(blueprint.policy_class, "_process_sequence"):
        return "it is recurrent, so it needs a state beside the observation"
    if member.noise_steps and not deterministic:
        return "gSDE keeps its noise from step to step; certify it with deterministic=True"
    return None


class Graph(nn.Module):
    """`kind` says what `outputs` are: "logits", a "gaussian"'s means, action "values", or an "action"."""

    def __init__(self, blueprint: Blueprint, member: Member) -> None:
        super().__init__()
        self.member, self.space = member, blueprint.action_space
        self.network: Any = blueprint.build(member) if member.mlp is None else Perceptron(member)
        box, network = isinstance(self.space, spaces.Box), self.network
        if isinstance(network, Perceptron | ActorCriticPolicy):
            self.kind = "gaussian" if box else "logits"
        elif hasattr(getattr(network, "actor", None), "get_action_dist_params"):
            self.kind = "gaussian"
        else:
            self.kind = "action" if box else "values"
        self.squashed = bool(getattr(network, "squash_output", False))

    def _normalized(self, observations: Any) -> Any:
        for key, (mean, deviation, clip) in self.member.normalization.items():
            raw = (observations if key is None else observations[key]).double()
            scaled = ((raw - torch.tensor(np.asarray(mean))) / torch.tensor(np.asarray(deviation))).float()
            scaled = scaled.clamp(-clip, clip)
            observations = scaled if key is None else {**observations, key: scaled}
        return observations

    def outputs(self, observations: Any) -> tuple[torch.Tensor, Any]:
        """And beside a Gaussian's means, its log deviations."""
        network, observations = self.network, self._normalized(observations)
        if isinstance(network, Perceptron):
            return network(observations), network.log_std
        if isinstance(network, ActorCriticPolicy):
            features = super(ActorCriticPolicy, network).extract_features(
                observations, network.pi_features_extractor
            )
            return network.action_net(network.mlp_extractor.forward_actor(features)), getattr(
                network, "log_std", None
            )
        if self.kind == "gaussian":
            actor: SquashedActor = network.actor
            return actor.get_action_dist_params(observations)[:2]
        if self.kind == "action":
            return network._predict(observations, deterministic=True), None
        if hasattr(network, "quantile_net"):
            return network.quantile_net(observations).mean(1), None
        return network.q_net(observations), None

    def choices(self, logits: torch.Tensor) -> list[torch.Tensor]:
        """The logits of each independent choice."""
        space: Any = self.space
        if isinstance(space, spaces.MultiBinary):
            return [torch.stack([torch.zeros_like(column), column], 1) for column in logits.unbind(1)]
        return list(logits.split(np.ravel(space.nvec if space.shape else space.n).tolist(), 1))

    def forward(self, observations: Any, deterministic: bool) -> torch.Tensor:
        """Actions, as `OutputPolicy.predict` gives them."""
        outputs, log_std = self.outputs(observations)
        space: Any = self.space
        if isinstance(space, spaces.Box):
            return self._within_box(outputs, log_std, deterministic).reshape(-1, *space.shape)
        if not deterministic:  # the largest of logits plus Gumbel noise is a draw from their distribution
            uniform = torch.rand_like(outputs).clamp(TINY, 1 - 1e-7)
            if self.kind == "values":
                explores = torch.rand_like(outputs[:, :1]) < self.member.epsilon
                outputs = torch.where(explores, uniform, outputs)
            elif isinstance(space, spaces.MultiBinary):
                outputs = outputs + uniform.log() - (1 - uniform).log()
            else:
                outputs = outputs - (-uniform.log()).log()
        actions = torch.stack([part.argmax(1) for part in self.choices(outputs)], 1)
        return actions.reshape(-1, *space.shape).to(torch.from_numpy(np.zeros(0, space.dtype)).dtype)

    def _within_box(self, actions: torch.Tensor, log_std: Any, deterministic: bool) -> torch.Tensor:
        space: Any = self.space
        low, high = _tensor(space.low.ravel()), _tensor(space.high.ravel())
        if self.kind == "gaussian" and not deterministic:
            actions = actions + log_std.exp() * torch.randn_like(actions)
        if self.squashed:
            actions = low + 0.5 * ((actions.tanh() if self.kind == "gaussian" else actions) + 1) * (
                high - low
            )
        if self.member.noise is not None and not deterministic:
            mean, deviation = (_tensor(np.ravel(part)) for part in self.member.noise)
            actions = actions + (mean + deviation * torch.randn_like(actions)) * (high - low) / 2
        actions = torch.minimum(torch.maximum(actions, low), high)
        return actions.double() if space.dtype == np.float64 else actions
