"""The off-policy agent's networks: ReLU layers with RMS normalisation, compiled for the CPU.

A batch is a matrix with a column for each sample, so every loop runs along the samples.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from safe_acrobot.agents.networks.matmul import COLUMNS, inline, multiply, padded, transpose
from safe_acrobot.compiling import cached

RMS_EPSILON = 1e-5
f32 = np.float32
compiled = cached(fastmath={"contract", "nsz", "reassoc"}, error_model="numpy")


def aligned_zeros(*shape: int) -> np.ndarray:
    """It starts at a cache line, so that no vector is split between two."""
    size = int(np.prod(shape))
    memory = np.zeros(size + 16, f32)
    skip = -memory.ctypes.data // 4 % 16
    return memory[skip : skip + size].reshape(shape)


@inline
def _layer(parameters: np.ndarray, first: int, rows: int, columns: int) -> tuple[np.ndarray, np.ndarray]:
    end = first + rows * columns
    return parameters[first:end].reshape(rows, columns), parameters[end : end + rows]


@compiled
def _forward(
    parameters: np.ndarray, sizes: np.ndarray, inputs: np.ndarray, graph: np.ndarray, scales: np.ndarray
) -> np.ndarray:
    """`graph` gets the hidden units before and after ReLU, and `scales` what each layer was multiplied by."""
    count = inputs.shape[1]
    outputs = np.empty((sizes[-1], count), f32)
    first = at = 0
    for depth in range(len(sizes) - 1):
        columns, rows = sizes[depth], sizes[depth + 1]
        weights, biases = _layer(parameters, first, rows, columns)
        is_hidden = depth < len(sizes) - 2
        units = graph[0, at : at + rows] if is_hidden else outputs
        multiply(units, weights, inputs)
        scale = scales[depth]
        scale[:] = 0
        for row in range(rows):
            bias = biases[row]
            for i in range(count):
                value = units[row, i] + bias
                units[row, i] = value
                scale[i] += value * value
        if is_hidden:
            for i in range(count):
                scale[i] = f32(1) / np.sqrt(scale[i] / f32(rows) + f32(RMS_EPSILON))
            inputs = graph[1, at : at + rows]
            for row in range(rows):
                for i in range(count):
                    value = units[row, i] * scale[i]
                    units[row, i] = value
                    inputs[row, i] = max(value, f32(0))
        first, at = first + rows * (columns + 1), at + rows
    return outputs


@compiled
def _backward(
    parameters: np.ndarray,
    sizes: np.ndarray,
    inputs: np.ndarray,
    graph: np.ndarray,
    scales: np.ndarray,
    above: np.ndarray,
    scratch: np.ndarray,
    gradient: np.ndarray,
    last_inputs: int,
) -> np.ndarray:
    """From the gradient `above`, in the outputs. It fills `gradient`, or returns the one in some `last_inputs`."""
    count = inputs.shape[1]
    first, at = len(parameters), graph.shape[1]
    for depth in range(len(sizes) - 2, -1, -1):
        columns, rows = sizes[depth], sizes[depth + 1]
        first, at = first - rows * (columns + 1), at - columns
        weights, _ = _layer(parameters, first, rows, columns)
        below = graph[1, at : at + columns] if depth else inputs
        if not last_inputs:
            width = padded(columns)
            by_sample = scratch[0, : count * width].reshape(count, width)
            product = scratch[1, : rows * width].reshape(rows, width)
            by_sample[:, columns:] = 0
            transpose(by_sample, below)
            multiply(product, above, by_sample)
            of_weights, of_biases = _layer(gradient, first, rows, columns)
            for row in range(rows):
                found, wanted = product[row], of_weights[row]
                for column in range(columns):
                    wanted[column] = found[column]
                total = f32(0)
                for i in range(count):
                    total += above[row, i]
                of_biases[row] = total
        if depth:
            change, units = graph[2, at : at + columns], graph[0, at : at + columns]
            multiply(change, weights.T, above)
            along, scale = np.zeros(count, f32), scales[depth - 1]
            for row in range(columns):
                for i in range(count):
                    along[i] += change[row, i] * below[row, i]
            along /= f32(columns)
            for row in range(columns):
                for i in range(count):
                    unit = units[row, i]
                    change[row, i] = (change[row, i] * f32(unit > 0) - unit * along[i]) * scale[i]
            above = change
    result = np.empty((last_inputs, count), f32)
    multiply(result, weights.T[sizes[0] - last_inputs :], above)
    return result


def _widened(batch: np.ndarray, rows: int, count: int) -> np.ndarray:
    """With zeros up to a number of columns that the kernels take."""
    if batch.shape != (rows, count):
        raise ValueError(f"the network expected an array of shape {(rows, count)}, found {batch.shape}")
    if not count % COLUMNS:
        return np.ascontiguousarray(batch, f32)
    wider = np.zeros((rows, count - count % COLUMNS + COLUMNS), f32)
    wider[:, :count] = batch
    return wider


class RmsMlp:
    """Layers of `sizes`, with weights in one flat array as torch orders them. `TorchRmsMlp` is its reference.

    The gradients are those of the latest `forward`.
    """

    def __init__(self, sizes: Sequence[int]) -> None:
        self.sizes = [int(size) for size in sizes]
        self.n_parameters = sum((inputs + 1) * outputs for inputs, outputs in itertools.pairwise(self.sizes))
        self._sizes = np.array(self.sizes)
        self._graph = np.zeros((3, 0, 0), f32)
        self._gradient = np.zeros(self.n_parameters, f32)

    def forward(self, parameters: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """Outputs of shape (sizes[-1], n_samples), for inputs of shape (sizes[0], n_samples)."""
        if parameters.shape != self._gradient.shape:
            raise ValueError(f"the network has {self.n_parameters} parameters, not {parameters.shape}")
        self._count = inputs.shape[1]
        inputs = _widened(inputs, self.sizes[0], self._count)
        if (width := inputs.shape[1]) != self._graph.shape[2]:
            widest = max(self.sizes) + -max(self.sizes) % COLUMNS
            self._graph = aligned_zeros(3, sum(self.sizes[1:-1]), width)
            self._scales = aligned_zeros(len(self.sizes), width)
            self._scratch = aligned_zeros(2, widest * max(width, *self.sizes[1:]))
        self._pass = parameters, self._sizes, inputs, self._graph, self._scales
        return _forward(*self._pass)[:, : self._count]

    def _backward(self, output_gradient: np.ndarray, last_inputs: int) -> np.ndarray:
        above = _widened(output_gradient, self.sizes[-1], self._count)
        return _backward(*self._pass, above, self._scratch, self._gradient, last_inputs)

    def parameter_gradient(self, output_gradient: np.ndarray) -> np.ndarray:
        """It is written over by the next call."""
        self._backward(output_gradient, 0)
        return self._gradient

    def input_gradient(self, output_gradient: np.ndarray, last_inputs: int) -> np.ndarray:
        """In that many of the last inputs."""
        return self._backward(output_gradient, last_inputs)[:, : self._count]
