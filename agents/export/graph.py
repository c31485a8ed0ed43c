"""A member as one torch module, from raw observations to actions. Export and distillation both use it."""

import itertools
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.policies import BaseModel
from stable_baselines3.sac.policies import Actor as SquashedActor
from torch import nn

from safe_acrobot import compat
from safe_acrobot.agents import policies
from safe_acrobot.agents.networks.mlp import INPUT_CLIP
from safe_acrobot.agents.snapshots.member import Member
from safe_acrobot.agents.snapshots.spec import PolicySpec, is_library_method
from safe_acrobot.wrappers.batches import Observations

TINY = 1e-10  # keeps a uniform draw away from 0 and 1, whose logarithms are infinite
SMALLEST_SCORE = 0.01  # a score near 0 is the difference of larger terms, and has their rounding
FORBIDDEN = -1e30  # the logit of a masked action


def as_tensors(observations: Observations) -> Any:
    if isinstance(observations, dict):
        return {key: torch.as_tensor(part) for key, part in observations.items()}
    return torch.as_tensor(observations)


def _tensor(array: Any) -> torch.Tensor:
    return torch.tensor(np.asarray(array), dtype=torch.float32)


class Perceptron(nn.Module):
    """A member on the fast path, as a torch module."""

    def __init__(self, member: Member) -> None:
        super().__init__()
        assert member.mlp is not None
        self.mlp = member.mlp
        sizes = member.mlp["sizes"]
        activation = next(
            kind for kind, code in policies.ACTIVATIONS.items() if code == self.mlp["activation"]
        )
        with torch.random.fork_rng(devices=[]):
            pairs = [(nn.Linear(*pair), activation()) for pair in itertools.pairwise(map(int, sizes))]
        self.layers = nn.Sequential(*[layer for pair in pairs for layer in pair][:-1])
        nn.utils.vector_to_parameters(_tensor(self.mlp["parameters"]), self.layers.parameters())
        self.log_std = nn.Parameter(_tensor(member.log_std))

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        mlp = self.mlp
        width = int(self.mlp["sizes"][0])
        if mlp["one_hot"]:
            return self.layers((observations.reshape(-1, 1) == torch.arange(width)).float())
        inputs = observations.float().reshape(-1, width)
        if mlp.get("mean") is not None:
            inputs = ((inputs - _tensor(mlp["mean"])) * _tensor(mlp["scale"])).clamp(-INPUT_CLIP, INPUT_CLIP)
        return self.layers(inputs)


def overrides_acting(spec: PolicySpec) -> bool:
    """Whether the user's policy class changes the way from the network's layers to an action."""
    cls = spec.policy_class
    return cls is not None and not all(is_library_method(cls, name) for name in compat.ACTING_METHODS)


def unsupported_reason(spec: PolicySpec, member: Member, deterministic: bool) -> str | None:
    """Why this member cannot be one graph, if it cannot."""
    if spec.env_statistics.normalization:
        return "a wrapper outside its VecNormalize changes observations; put VecNormalize outermost"
    if deterministic:
        return None
    if member.noise_steps or member.noise_process is not None:
        kind = "gSDE" if member.noise_steps else "Ornstein-Uhlenbeck noise"
        return f"{kind} keeps its noise from step to step; certify it with deterministic=True"
    cls = spec.policy_class
    untraceable = overrides_acting(spec) and (spec.takes_masks or spec.is_recurrent)
    if untraceable or (cls is not None and not is_library_method(cls, "predict")):
        return "its class overrides how actions are sampled; certify it with deterministic=True"
    return None


def _lstm_step(lstm: nn.LSTM, inputs: torch.Tensor, state: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """One step of an LSTM whose state is flat: each layer's hidden state, and then each layer's cell."""
    parts = state.split(lstm.hidden_size, 1)
    hiddens = []
    cells = []
    for layer, weights in enumerate(lstm.all_weights):
        from_input, from_hidden, *biases = weights
        gates = inputs @ from_input.T + parts[layer] @ from_hidden.T + sum(biases)
        input_gate, forget_gate, candidate, output_gate = gates.split(lstm.hidden_size, 1)
        cells.append(
            forget_gate.sigmoid() * parts[lstm.num_layers + layer] + input_gate.sigmoid() * candidate.tanh()
        )
        inputs = output_gate.sigmoid() * cells[-1].tanh()
        hiddens.append(inputs)
    return inputs, torch.cat([*hiddens, *cells], 1)


class Graph(nn.Module):
    """`kind` says what `outputs` are: "logits", a "gaussian"'s means, action "values", or an "action"."""

    def __init__(self, spec: PolicySpec, member: Member) -> None:
        super().__init__()
        self.member = member
        self.space = spec.action_space
        self.network: Any = spec.build(member) if member.mlp is None else Perceptron(member)
        box = isinstance(self.space, spaces.Box)
        network = self.network
        if isinstance(network, Perceptron | policies.ActorPolicy) or hasattr(network, "mlp_extractor"):
            self.kind = "gaussian" if box else "logits"
        elif hasattr(getattr(network, "actor", None), "get_action_dist_params"):
            self.kind = "gaussian"
        else:
            self.kind = "action" if box else "values"
        self.squashed = bool(getattr(network, "squash_output", False))
        self.takes_masks = spec.takes_masks
        self.state_size = 0
        if spec.is_recurrent:
            lstm: Any = network.lstm_actor
            self.state_size = 2 * lstm.num_layers * lstm.hidden_size
        # A class with its own rule is traced through that rule.
        self.traced = overrides_acting(spec) and not (self.takes_masks or self.state_size)

    def _normalized(self, observations: Observations) -> Any:
        for key, (mean, std, clip) in self.member.normalization.items():
            raw = (observations if key is None else observations[key]).double()
            scaled = ((raw - torch.tensor(np.asarray(mean))) / torch.tensor(np.asarray(std))).float()
            scaled = scaled.clamp(-clip, clip)
            observations = scaled if key is None else {**observations, key: scaled}
        return observations

    def outputs(
        self, observations: Observations, state: torch.Tensor | None = None
    ) -> tuple[torch.Tensor, Any, Any]:
        """Return the network's outputs, a Gaussian's log standard deviations, and a recurrent policy's next state."""
        network = self.network
        observations = self._normalized(observations)
        if isinstance(network, Perceptron):
            return network(observations), network.log_std, None
        if isinstance(network, policies.ActorPolicy):
            return *network.action_parameters(observations), None
        if hasattr(network, "mlp_extractor"):
            features = BaseModel.extract_features(network, observations, network.pi_features_extractor)
            if self.state_size:
                state = torch.zeros(len(features), self.state_size) if state is None else state
                features, state = _lstm_step(network.lstm_actor, features, state)
            outputs = network.action_net(network.mlp_extractor.forward_actor(features))
            return outputs, getattr(network, "log_std", None), state
        if self.kind == "gaussian":
            actor: SquashedActor = network.actor
            return *actor.get_action_dist_params(observations)[:2], None
        if self.kind == "action":
            return compat.predict_tensor(network, observations, deterministic=True), None, None
        if hasattr(network, "quantile_net"):
            return network.quantile_net(observations).mean(1), None, None
        return network.q_net(observations), None, None

    def choices(self, logits: torch.Tensor) -> list[torch.Tensor]:
        """The logits of each independent choice."""
        space: Any = self.space
        if isinstance(space, spaces.MultiBinary) and self.takes_masks:
            return list(logits.split(2, 1))  # it has a logit for off and one for on
        if isinstance(space, spaces.MultiBinary):
            return [torch.stack([torch.zeros_like(column), column], 1) for column in logits.unbind(1)]
        return list(logits.split(np.ravel(space.nvec if space.shape else space.n).tolist(), 1))

    def relative_gaps(self, observations: Observations, masks: torch.Tensor | None) -> torch.Tensor:
        """For each observation, the least lead of a best discrete action, as a fraction of the largest score."""
        outputs = self.outputs(observations)[0]
        size = outputs.abs().amax(1).clamp(min=SMALLEST_SCORE)
        if masks is not None:
            outputs = torch.where(masks, outputs, FORBIDDEN)
        best_two = [part.topk(2).values for part in self.choices(outputs) if part.shape[1] > 1]
        return torch.stack([pair[:, 0] - pair[:, 1] for pair in best_two]).amin(0) / size

    def forward(
        self,
        observations: Observations,
        deterministic: bool,
        masks: torch.Tensor | None = None,
        state: torch.Tensor | None = None,
    ) -> tuple[torch.Tensor, torch.Tensor | None]:
        """Return the actions, as `OutputPolicy.predict` gives them, and a recurrent policy's next state."""
        space: Any = self.space
        is_box = isinstance(space, spaces.Box)
        if self.traced:
            actions = compat.predict_tensor(self.network, self._normalized(observations), deterministic)
        else:
            outputs, log_std, state = self.outputs(observations, state)
            actions = (
                self._continuous(outputs, log_std, deterministic)
                if is_box
                else self._discrete(outputs, deterministic, masks)
            )
        if is_box:
            return self._within_box(actions.flatten(1), deterministic).reshape(-1, *space.shape), state
        if self.member.epsilon and not deterministic:
            uniform = torch.rand_like(actions.float())
            explores = torch.rand_like(uniform) < self.member.epsilon
            actions = torch.where(
                explores, (uniform * int(space.n)).long().clamp(max=int(space.n) - 1), actions
            )
        return actions.reshape(-1, *space.shape).to(torch.from_numpy(np.zeros(0, space.dtype)).dtype), state

    def _discrete(
        self, outputs: torch.Tensor, deterministic: bool, masks: torch.Tensor | None
    ) -> torch.Tensor:
        if self.kind == "logits" and not deterministic:
            # The largest of the logits plus Gumbel noise is a draw from their distribution.
            uniform = torch.rand_like(outputs).clamp(TINY, 1 - 1e-7)
            if isinstance(self.space, spaces.MultiBinary) and not self.takes_masks:
                outputs = outputs + uniform.log() - (1 - uniform).log()
            else:
                outputs = outputs - (-uniform.log()).log()
        if masks is not None:
            outputs = torch.where(masks, outputs, FORBIDDEN)
        return torch.stack([part.argmax(1) for part in self.choices(outputs)], 1)

    def _continuous(self, outputs: torch.Tensor, log_std: Any, deterministic: bool) -> torch.Tensor:
        if self.kind != "gaussian":
            return outputs
        if not deterministic:
            outputs = outputs + log_std.exp() * torch.randn_like(outputs)
        return outputs.tanh() if self.squashed else outputs

    def _within_box(self, actions: torch.Tensor, deterministic: bool) -> torch.Tensor:
        space: Any = self.space
        low = _tensor(space.low.ravel())
        high = _tensor(space.high.ravel())
        if self.squashed:
            actions = low + 0.5 * (actions + 1) * (high - low)
        if self.member.noise is not None and not deterministic:
            mean, std = (_tensor(np.ravel(part)) for part in self.member.noise)
            actions = actions + (mean + std * torch.randn_like(actions)) * (high - low) / 2
        actions = torch.minimum(torch.maximum(actions, low), high)
        return actions.double() if space.dtype == np.float64 else actions
