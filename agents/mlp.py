"""The fast path: a multilayer perceptron on one flat float32 array, with no torch in it."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from safe_acrobot.agents import kernels

INPUT_CLIP = 10.0


class Mlp:
    """Layers of `sizes`, with weights laid out in `parameters` as torch orders them.

    Inputs are normalised by `mean` and `scale` if given; integer observations are one-hot if `one_hot`.
    `TorchNetwork` is its plain twin.
    """

    def __init__(
        self,
        parameters: np.ndarray,
        sizes: Sequence[int],
        activation: int,
        one_hot: bool = False,
        mean: np.ndarray | None = None,
        scale: np.ndarray | None = None,
    ) -> None:
        self.parameters, self.sizes, self.activation = parameters, list(sizes), activation
        self.one_hot, self.mean, self.scale = one_hot, mean, scale
        if any(part is not None and part.shape != (sizes[0],) for part in (mean, scale)):
            raise ValueError(f"the normaliser does not have {sizes[0]} inputs")
        self._layers = self._split(parameters)
        self._kinds = [activation] * (len(sizes) - 2) + [kernels.IDENTITY]

    def state_dict(self) -> dict[str, Any]:
        """Copies of the constructor's arguments."""
        names = "parameters", "sizes", "activation", "one_hot", "mean", "scale"
        values = {name: getattr(self, name) for name in names}
        return {name: v.copy() if isinstance(v, np.ndarray) else v for name, v in values.items()}

    def _split(self, flat: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        layers, at = [], 0
        for inputs, outputs in itertools.pairwise(self.sizes):
            middle = at + inputs * outputs
            layers.append((flat[at:middle].reshape(outputs, inputs), flat[middle : middle + outputs]))
            at = middle + outputs
        if at != len(flat):
            raise ValueError(f"layers of {self.sizes} need {at} parameters, found {len(flat)}")
        return layers

    def prepare(self, observations: np.ndarray) -> np.ndarray:
        """A batch of observations as inputs for `forward`."""
        if self.one_hot:
            return observations.reshape(-1).astype(np.int64)
        inputs = np.ascontiguousarray(observations, np.float32).reshape(-1, self.sizes[0])
        return inputs if self.mean is None else kernels.normalized(inputs, self.mean, self.scale, INPUT_CLIP)

    def forward(self, inputs: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """Outputs, and the tape that `backward` and `tangent` need."""
        if self.one_hot:
            indices, inputs = inputs, np.zeros((len(inputs), self.sizes[0]), np.float32)
            inputs[np.arange(len(indices)), indices] = 1
        tape = [inputs]
        for (weight, bias), kind in zip(self._layers, self._kinds, strict=False):
            inputs = inputs.dot(weight.T)
            kernels.activate(inputs, bias, kind)
            tape.append(inputs)
        return inputs, tape

    def backward(self, tape: list[np.ndarray], slope: np.ndarray) -> np.ndarray:
        """The gradient in the parameters, from the one in the outputs."""
        gradient, ones = np.empty_like(self.parameters), np.ones(len(slope), np.float32)
        for depth, (weight_gradient, bias_gradient) in reversed(list(enumerate(self._split(gradient)))):
            np.dot(slope.T, tape[depth], out=weight_gradient)
            np.dot(ones, slope, out=bias_gradient)
            if depth:
                slope = slope.dot(self._layers[depth][0])
                kernels.times_slope(slope, tape[depth], self.activation)
        return gradient

    def tangent(self, tape: list[np.ndarray], direction: np.ndarray) -> np.ndarray:
        """How the outputs change as the parameters move along `direction`."""
        change = tape[0]
        for depth, (weight_change, bias_change) in enumerate(self._split(direction)):
            own = tape[depth].dot(weight_change.T)
            if depth:
                own += change.dot(self._layers[depth][0].T)
            kernels.activate(own, bias_change, kernels.IDENTITY)
            kernels.times_slope(own, tape[depth + 1], self._kinds[depth])
            change = own
        return change
