"""From raw observations to actions. `predict`, tests, distillation and ONNX all go through this module."""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch import nn

from safe_acrobot import compat
from safe_acrobot.agents.policy.snapshots import exploration, families
from safe_acrobot.agents.policy.snapshots.exploration import Tensors
from safe_acrobot.agents.policy.snapshots.member import Member
from safe_acrobot.agents.policy.snapshots.spec import PolicySpec
from safe_acrobot.wrappers.batches import Observations, mapped

NUMPY_METHODS = "predict", "obs_to_tensor", "unscale_action"  # a policy's override of these cannot be traced


def as_tensors(observations: Observations) -> Any:
    return mapped(lambda array: torch.from_numpy(np.array(array, order="C")), observations)


class Actor(nn.Module):
    """A member as a torch module. It explores as in training, since that is the policy whose costs were measured.

    Its memory has a row for each env, which is 0 at the start of an episode. "state" is a recurrent policy's: each
    layer's hidden state, and then each layer's cell. The other names are those of `exploration`.
    """

    def __init__(self, spec: PolicySpec, member: Member) -> None:
        super().__init__()
        self.spec = spec
        self.member = member
        self.policy = spec.build(member)
        self.family = families.family_of(spec.policy_class)
        self.memory_sizes = exploration.memory_sizes(self.policy, member)
        if spec.is_recurrent:
            lstm = self.policy.lstm_actor
            self.memory_sizes["state"] = 2 * lstm.num_layers * lstm.hidden_size
        self._has_own_predict = families.overrides(spec.policy_class, *NUMPY_METHODS)
        self._dtype = as_tensors(np.zeros(0, spec.action_dtype)).dtype
        if isinstance(space := spec.action_space, spaces.Box):
            self._bounds = [bound.to(self._dtype) for bound in as_tensors((space.low, space.high))]

    def _normalized(self, observations: Observations) -> Any:
        for key, (mean, std, clip) in self.member.normalization.items():
            raw = (observations if key is None else observations[key]).double()
            scaled = ((raw - as_tensors(mean)) / as_tensors(std)).float().clamp(-clip, clip)
            observations = scaled if key is None else {**observations, key: scaled}
        return observations

    def outputs(self, observations: Observations) -> families.Outputs:
        """Those of its network, as its `family` defines them."""
        assert self.family is not None
        return self.family.outputs(self.policy, self._normalized(observations))

    def forward(
        self,
        observations: Observations,
        memory: Tensors,
        deterministic: bool,
        masks: torch.Tensor | None = None,
    ) -> tuple[torch.Tensor, Tensors]:
        """Return the actions for a batch of observations, and the memory for the next step."""
        member = self.member
        space: Any = self.spec.action_space
        memory = dict(memory)
        if member.noise_steps and not deterministic:
            exploration.hold_sde_noise(self.policy, member.noise_steps, memory)
        state = None
        if self.spec.is_recurrent:
            lstm = self.policy.lstm_actor
            layers = memory["state"].reshape(-1, 2 * lstm.num_layers, lstm.hidden_size).transpose(0, 1)
            state = tuple(layers.contiguous().split(lstm.num_layers))
        choose = (
            self._by_own_predict if self._has_own_predict and not torch.jit.is_tracing() else self._by_network
        )
        actions, state = choose(self._normalized(observations), state, deterministic, masks)
        if state is not None:
            memory["state"] = torch.cat(list(state)).transpose(0, 1).flatten(1)

        actions = actions.reshape(-1, *space.shape)
        if member.epsilon and not deterministic:
            actions = exploration.epsilon_greedy(actions, member.epsilon, int(space.n))
        if isinstance(space, spaces.Box):
            low, high = self._bounds
            if member.noise is not None and not deterministic:
                actions = actions + exploration.action_noise(member, actions, memory) * (high - low) / 2
            actions = torch.minimum(torch.maximum(actions.to(low.dtype), low), high)
        return actions.to(self._dtype), memory

    def _by_network(self, observations: Any, state: Any, deterministic: bool, masks: Any) -> tuple[Any, Any]:
        """What SB3's `predict` does, in tensors."""
        others = {"action_masks": masks} if self.spec.takes_masks else {}
        if state is None:
            actions = compat.predict_tensor(self.policy, observations, deterministic, **others)
        else:
            others |= {"lstm_states": state, "episode_starts": torch.zeros_like(state[0][0, :, 0])}
            actions, state = compat.predict_tensor(self.policy, observations, deterministic, **others)
        if isinstance(self.spec.action_space, spaces.Box) and self.policy.squash_output:
            low, high = self._bounds
            actions = low + 0.5 * (actions.reshape(-1, *low.shape) + 1) * (high - low)
        return actions, state

    def _by_own_predict(
        self, observations: Any, state: Any, deterministic: bool, masks: Any
    ) -> tuple[Any, Any]:
        others = {} if masks is None else {"action_masks": masks.numpy()}
        if state is not None:
            starts = ~torch.cat(state).any(2).any(0).numpy()
            others |= {"state": mapped(torch.Tensor.numpy, state), "episode_start": starts}
        actions, state = self.policy.predict(
            mapped(torch.Tensor.numpy, observations), deterministic=deterministic, **others
        )
        return as_tensors(actions), as_tensors(state) if self.spec.is_recurrent else None

    def act(
        self,
        observations: Observations,
        memory: np.ndarray,
        deterministic: bool,
        masks: np.ndarray | None,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """`forward` on arrays. `memory` is from `exploration.empty_memory`, and is updated in place."""
        held = {name: as_tensors(memory[name]) for name in self.memory_sizes}
        given = None if masks is None else torch.tensor(masks, dtype=torch.bool)
        with torch.no_grad(), torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(int(rng.integers(2**63)))
            actions, held = self(as_tensors(observations), held, deterministic, given)
        for name, tensor in held.items():
            memory[name] = tensor.numpy()
        return actions.numpy()
