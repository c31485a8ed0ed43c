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
    actions = np.zeros(n, np.int64)
    cumulative = np.empty(choices, f32)
    for i in range(n):
        top = logits[i, 0]
        total = f32(0)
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
    rewards: np.ndarray, values: np.ndarray, dones: np.ndarray, gammas: np.ndarray, gae_lambda: float
) -> np.ndarray:
    """GAE for H heads: rewards (T, N, H), values (T + 1, N, H), dones (T, N) and gammas (H,) give (T, N, H)."""
    steps, envs, heads = rewards.shape
    out = np.zeros((steps + 1, envs, heads), f32)
    for t in range(steps - 1, -1, -1):
        for i in range(envs):
            for h in range(heads):
                discount = 0.0 if dones[t, i] else gammas[h]
                ahead = values[t + 1, i, h] + gae_lambda * out[t + 1, i, h]
                out[t, i, h] = rewards[t, i, h] + discount * ahead - values[t, i, h]
    return out[:-1]


@compiled
def adam(parameters: np.ndarray, gradient: np.ndarray, moments: np.ndarray, step: int, rate: float) -> None:
    size = f32(rate / (1 - 0.9**step))
    correction = f32(1 / (1 - 0.999**step))
    first = moments[0]
    second = moments[1]
    for i in range(len(parameters)):
        # The tiny terms keep the moments of a dead unit out of the slow subnormal range.
        first[i] = f32(0.9) * first[i] + f32(0.1) * gradient[i] + f32(1e-30)
        second[i] = f32(0.999) * second[i] + f32(0.001) * gradient[i] * gradient[i] + f32(1e-30)
        parameters[i] -= size * first[i] / (np.sqrt(second[i] * correction) + f32(1e-8))
