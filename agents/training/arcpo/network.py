"""The choice between the fast and the plain way to run `ARCPO`'s networks."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.policies import ActorCriticPolicy
from torch import nn

from safe_acrobot.agents.networks.mlp import Mlp
from safe_acrobot.agents.policies import as_mlp, flattened, parameters_of
from safe_acrobot.wrappers.batches import Observations


class TorchNetwork:
    """The plain path: any torch network behind `Mlp`'s interface, with derivatives from autograd."""

    def __init__(
        self, policy: ActorCriticPolicy, modules: Sequence[nn.Module], parameters: np.ndarray
    ) -> None:
        self.parameters = parameters
        self._policy = policy
        self._extractor = modules[0]
        self._rest = nn.Sequential(*modules[1:])
        self._tensors = parameters_of(modules)

    def prepare(self, observations: Observations) -> Any:
        return observations

    def forward(self, inputs: Any, keep_graph: bool = True) -> tuple[np.ndarray, Any]:
        extract: Callable[..., torch.Tensor] = super(ActorCriticPolicy, self._policy).extract_features
        with torch.set_grad_enabled(keep_graph):
            outputs = self._rest(extract(self._policy.obs_to_tensor(inputs)[0], self._extractor))
        return outputs.detach().numpy(), outputs

    def _gradients(
        self, graph: torch.Tensor, output_gradient: torch.Tensor, create_graph: bool
    ) -> Sequence[torch.Tensor]:
        free = [tensor for tensor in self._tensors if tensor.requires_grad]
        found = iter(
            torch.autograd.grad(
                graph,
                free,
                output_gradient,
                retain_graph=True,
                create_graph=create_graph,
                materialize_grads=True,
            )
        )
        return [next(found) if tensor.requires_grad else torch.zeros_like(tensor) for tensor in self._tensors]

    def backward(self, graph: Any, output_gradient: np.ndarray) -> np.ndarray:
        return flattened(self._gradients(graph, torch.from_numpy(output_gradient), create_graph=False))

    def jvp(self, graph: Any, direction: np.ndarray) -> np.ndarray:
        # The backward pass is linear in its output gradient, so differentiating it again gives the forward derivative.
        output_gradient = torch.zeros_like(graph, requires_grad=True)
        gradient = torch.cat(
            [part.flatten() for part in self._gradients(graph, output_gradient, create_graph=True)]
        )
        return torch.autograd.grad(gradient @ torch.from_numpy(direction), output_gradient)[0].numpy()


Network = Mlp | TorchNetwork


def network_for(policy: ActorCriticPolicy, modules: Sequence[nn.Module], parameters: np.ndarray) -> Network:
    return as_mlp(policy, modules, parameters) or TorchNetwork(policy, modules, parameters)
