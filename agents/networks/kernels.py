"""Compiled loops for sampling, advantages and Adam."""

import math

import numpy as np

from safe_acrobot.compiling import cached

f32 = np.float32
compiled = cached(fastmath={"contract", "nsz"}, error_model="numpy")


@compiled
def normalized(x: np.ndarray, mean: np.ndarray, scale: np.ndarray, clip: float) -> np.ndarray:
    out = np.empty(x.shape, f32)
    for i in range(x.shape[0]):
        for j in range(x.shape[1]):
            out[i, j] = min(max((x[i, j] - mean[j]) * scale[j], -clip), clip)
    return out


@compiled
def sample_logits(logits: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    n, choices = logits.shape
    actions, cumulative = np.zeros(n, np.int64), np.empty(choices, f32)
    for i in range(n):
        top, total = logits[i, 0], f32(0)
        for j in range(1, choices):
            top = max(top, logits[i, j])
        for j in range(choices):
            total += math.exp(logits[i, j] - top)
            cumulative[j] = total
        for j in range(choices - 1):
            actions[i] += uniforms[i] * total >= cumulative[j]
    return actions


@compiled
def advantages(
    signals: np.ndarray, values: np.ndarray, ended: np.ndarray, gamma: float, decay: float
) -> np.ndarray:
    """GAE for each signal: signals (T, N, H), values (T + 1, N, H) and ended (T, N) give (T, N, H)."""
    steps, envs, heads = signals.shape
    out = np.zeros((steps + 1, envs, heads), f32)
    for t in range(steps - 1, -1, -1):
        for i in range(envs):
            reach = 0.0 if ended[t, i] else gamma
            for h in range(heads):
                ahead = values[t + 1, i, h] + decay * out[t + 1, i, h]
                out[t, i, h] = signals[t, i, h] + reach * ahead - values[t, i, h]
    return out[:-1]


@compiled
def adam(parameters: np.ndarray, gradient: np.ndarray, moments: np.ndarray, step: int, rate: float) -> None:
    size, correction = f32(rate / (1 - 0.9**step)), f32(1 / (1 - 0.999**step))
    first, second = moments[0], moments[1]
    for i in range(len(parameters)):
        # The tiny terms keep the moments of a dead unit out of the slow subnormal range.
        first[i] = f32(0.9) * first[i] + f32(0.1) * gradient[i] + f32(1e-30)
        second[i] = f32(0.999) * second[i] + f32(0.001) * gradient[i] * gradient[i] + f32(1e-30)
        parameters[i] -= size * first[i] / (np.sqrt(second[i] * correction) + f32(1e-8))
