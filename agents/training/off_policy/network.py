"""A network in training: its weights, their moving average, and AdamW."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from safe_acrobot.agents import policies
from safe_acrobot.agents.networks import kernels
from safe_acrobot.agents.networks.rms_mlp import RmsMlp

WEIGHT_DECAY = 0.01
FIRST_OUTPUT = 0.01  # of its usual size: a random last layer would drown the first rare rewards


class Pace(NamedTuple):
    """Of one step of AdamW."""

    rate: float
    weight_decay: float = WEIGHT_DECAY
    tau: float = 1.0  # the fraction of the way that the moving average of the weights goes


class TorchRmsMlp:
    """`RmsMlp`'s interface on any torch device, with derivatives from autograd. The weights stay on the CPU."""

    def __init__(self, sizes: Sequence[int], device: torch.device) -> None:
        self._layers = policies.rms_layers(sizes).to(device)
        self._device = device

    def _tensor(self, array: np.ndarray) -> torch.Tensor:
        return torch.tensor(array, dtype=torch.float32, device=self._device)

    def forward(self, parameters: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        torch.nn.utils.vector_to_parameters(self._tensor(parameters), self._layers.parameters())
        self._inputs = self._tensor(inputs).requires_grad_()
        with torch.enable_grad():
            self._outputs = self._layers(self._inputs.T).T
        return self._outputs.detach().cpu().numpy()

    def parameter_gradient(self, output_gradient: np.ndarray) -> np.ndarray:
        weights = list(self._layers.parameters())
        return policies.flattened(torch.autograd.grad(self._outputs, weights, self._tensor(output_gradient)))

    def input_gradient(self, output_gradient: np.ndarray, last_inputs: int) -> np.ndarray:
        (gradient,) = torch.autograd.grad(self._outputs, self._inputs, self._tensor(output_gradient))
        return gradient[-last_inputs:].cpu().numpy()


@kernels.compiled
def _descend(weights: np.ndarray, gradient: np.ndarray, step: int, pace: Pace, n_outputs: int) -> None:
    """The last biases do not decay: they hold the mean of the outputs, which may be far from 0."""
    parameters, average = weights[0], weights[1]
    kernels.adam(parameters, gradient, weights[2:], step, pace.rate)
    kept, moved = np.float32(1 / (1 + pace.rate * pace.weight_decay)), np.float32(pace.tau)
    parameters[:-n_outputs] *= kept
    for i in range(len(parameters)):
        average[i] += moved * (parameters[i] - average[i])


class Network:
    """The moving average of a critic's `parameters` is its target network."""

    def __init__(self, sizes: Sequence[int], rng: np.random.Generator, device: torch.device) -> None:
        self.sizes = list(sizes)
        self.layers = RmsMlp(sizes) if device.type == "cpu" else TorchRmsMlp(sizes, device)
        parts = []
        for inputs, outputs in itertools.pairwise(sizes):
            parts += [rng.normal(0, np.sqrt(2 / inputs), outputs * inputs), np.zeros(outputs)]
        parts[-2] *= FIRST_OUTPUT
        first = np.concatenate(parts)
        # The parameters, their average, and Adam's two moments.
        self._weights = np.array([first, first, 0 * first, 0 * first], np.float32)
        self.steps = 0

    @property
    def parameters(self) -> np.ndarray:
        return self._weights[0]

    def forward(self, inputs: np.ndarray, averaged: bool = False) -> np.ndarray:
        return self.layers.forward(self._weights[int(averaged)], inputs)

    def descend(self, output_gradient: np.ndarray, pace: Pace) -> None:
        """One step of AdamW for the latest `forward`."""
        self.steps += 1
        gradient = self.layers.parameter_gradient(output_gradient)
        _descend(self._weights, gradient, self.steps, pace, self.sizes[-1])

    def scale_outputs(self, factor: float) -> None:
        self._weights[:2, -(self.sizes[-2] + 1) * self.sizes[-1] :] *= factor

    def shift_outputs(self, shifts: np.ndarray) -> None:
        """By one number for each of as many equal groups."""
        self._weights[:2, -self.sizes[-1] :] += np.repeat(shifts, self.sizes[-1] // len(shifts))

    def state_dict(self) -> dict[str, Any]:
        return {"weights": self._weights, "steps": self.steps}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._weights[:] = state["weights"]
        self.steps = int(state["steps"])
