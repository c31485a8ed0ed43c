"""A network in training: its weights, their moving average, and AdamW."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from safe_acrobot.agents import policies
from safe_acrobot.agents.networks import kernels
from safe_acrobot.agents.networks.rms_mlp import RmsMlp

WEIGHT_DECAY = 0.01
SHARING = 8  # the multiple of a group's mean: see `Network`
FIRST_OUTPUT = 0.01  # of its usual size: a random last layer would drown the first rare rewards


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
def _descend(weights: np.ndarray, gradient: np.ndarray, step: int, rate: float, tau: float) -> None:
    parameters, average = weights[0], weights[1]
    kernels.adam(parameters, gradient, weights[2:], step, rate)
    kept, moved = np.float32(1 - rate * WEIGHT_DECAY), np.float32(tau)
    for i in range(len(parameters)):
        parameters[i] *= kept
        average[i] += moved * (parameters[i] - average[i])


class Network:
    """`average` follows `parameters` slowly. It is a critic's target network, and the actor that is deployed.

    :param choices: For a critic of discrete actions, their number. Its outputs then come in groups of that many, and
        each gets a multiple of its group's mean. As in a dueling network, one action's step teaches the state's value.
    """

    def __init__(
        self, sizes: Sequence[int], rng: np.random.Generator, device: torch.device, choices: int = 1
    ) -> None:
        self._choices = choices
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

    @property
    def average(self) -> np.ndarray:
        return self._weights[1]

    def forward(self, inputs: np.ndarray, averaged: bool = False) -> np.ndarray:
        return self._shared(self.layers.forward(self._weights[int(averaged)], inputs))

    def _shared(self, outputs: np.ndarray) -> np.ndarray:
        """It is its own transpose, so gradients go through it too."""
        if self._choices == 1:
            return outputs
        groups = outputs.reshape(-1, self._choices, outputs.shape[1])
        return (groups + groups.sum(1, keepdims=True) * (SHARING / self._choices)).reshape(outputs.shape)

    def descend(self, output_gradient: np.ndarray, rate: float, tau: float) -> None:
        """One step of AdamW for the latest `forward`. The average moves the fraction `tau` of the way."""
        self.steps += 1
        _descend(
            self._weights,
            self.layers.parameter_gradient(self._shared(output_gradient)),
            self.steps,
            rate,
            tau,
        )

    def scale_outputs(self, factor: float) -> None:
        self._weights[:2, -(self.sizes[-2] + 1) * self.sizes[-1] :] *= factor

    def shift_outputs(self, shifts: np.ndarray) -> None:
        """By one number for each group."""
        gain = 1 if self._choices == 1 else 1 + SHARING
        self._weights[:2, -self.sizes[-1] :] += np.repeat(shifts, self._choices) / gain

    def state_dict(self) -> dict[str, Any]:
        return {"weights": self._weights, "steps": self.steps}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._weights[:] = state["weights"]
        self.steps = int(state["steps"])
