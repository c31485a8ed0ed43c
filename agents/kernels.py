"""Compiled loops for the work between matrix products."""

import math
from typing import Any

import numba
import numpy as np

IDENTITY, TANH, RELU = range(3)
f32 = np.float32
compiled: Any = numba.njit(cache=True, fastmath={"contract", "nsz"}, error_model="numpy")


def _tanh_fraction(depth: int) -> tuple[np.ndarray, np.ndarray]:
    """Lambert's continued fraction x / (1 + x² / (3 + x² / ...)) as two polynomials in x²."""
    top, bottom = np.polynomial.Polynomial([1.0]), np.polynomial.Polynomial([2.0 * depth - 1])
    for odd in range(2 * depth - 3, 0, -2):
        top, bottom = bottom, odd * bottom + np.polynomial.Polynomial([0.0, 1.0]) * top
    return f32(top.coef / bottom.coef[0]), f32(bottom.coef / bottom.coef[0])  # type: ignore[return-value]


(_, P1, P2, P3, P4, P5), (_, Q1, Q2, Q3, Q4, Q5, Q6) = _tanh_fraction(12)


@compiled
def activate(z: np.ndarray, bias: np.ndarray, kind: int) -> None:
    """z = activation(z + bias), in place. The tanh is good to 1e-6 and, unlike libm's, vectorises."""
    one, edge = f32(1), f32(7.25)
    for i in range(z.shape[0]):
        for j in range(z.shape[1]):
            z[i, j] += bias[j]
    flat = z.reshape(-1)
    if kind == TANH:
        for i in range(len(flat)):
            x = flat[i]
            x = edge if x > edge else x
            x = -edge if x < -edge else x
            y = x * x
            top = one + y * (P1 + y * (P2 + y * (P3 + y * (P4 + y * P5))))
            flat[i] = x * top / (one + y * (Q1 + y * (Q2 + y * (Q3 + y * (Q4 + y * (Q5 + y * Q6))))))
    elif kind == RELU:
        for i in range(len(flat)):
            flat[i] = f32(0) if flat[i] < 0 else flat[i]


@compiled
def times_slope(g: np.ndarray, h: np.ndarray, kind: int) -> None:
    """g *= the activation's slope where its output was h."""
    flat, outputs = g.reshape(-1), h.reshape(-1)
    if kind == TANH:
        for i in range(len(flat)):
            flat[i] *= f32(1) - outputs[i] * outputs[i]
    elif kind == RELU:
        for i in range(len(flat)):
            flat[i] = flat[i] if outputs[i] > 0 else f32(0)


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


@compiled
def episode_totals(
    signals: np.ndarray, ended: np.ndarray, running: np.ndarray, discount: float
) -> tuple[np.ndarray, np.ndarray]:
    """Sum reward and costs, (T, N, 1 + K), over episodes; `running` (N, 3 + K) carries the unfinished ones.

    Returns a row (return, costs, length) for each episode that ended, and the env that each ended in.
    """
    steps, envs, width = signals.shape
    totals, where, count = np.empty((ended.sum(), width + 1)), np.empty(ended.sum(), np.int64), 0
    for t in range(steps):
        for i in range(envs):
            weight = 1.0 if running[i, width] == 0 else running[i, width + 1] * discount
            running[i, 0] += signals[t, i, 0]
            for k in range(1, width):
                running[i, k] += weight * signals[t, i, k]
            running[i, width] += 1
            running[i, width + 1] = weight
            if ended[t, i]:
                totals[count], where[count] = running[i, : width + 1], i
                running[i] = 0.0
                count += 1
    return totals, where
