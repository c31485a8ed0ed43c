"""The one physics kernel, and the two compiled loops that feed it."""

import math
from typing import Any

import numba
import numpy as np

from safe_acrobot.acrobot.task import (
    COST,
    LANES,
    MAX_SPEEDS,
    PACKED_COST,
    POINT,
    REDRAW,
    REWARD,
    SETTINGS,
    SLOPE,
    START_RANGE,
    STATE,
    TORQUE,
    TRIG,
    WORK_SIZE,
)
from safe_acrobot.compiling import cached

DT = 0.2
NEXT_STEP, SAME_STEP, DISABLED = range(3)
OPTIONS: dict[str, Any] = {"fastmath": {"contract"}, "error_model": "numpy"}
inline = numba.njit(forceinline=True, **OPTIONS)

# π/2 in two parts, the first with few enough bits that its multiples are exact.
HALF_PI_HEAD, HALF_PI_TAIL = 1.5707963267341256, 6.077100506506192e-11
S1, S2, S3, S4, S5, S6, S7 = ((-1) ** k / math.factorial(2 * k + 1) for k in range(1, 8))
C1, C2, C3, C4, C5, C6, C7, C8 = ((-1) ** k / math.factorial(2 * k) for k in range(1, 9))
PCG_HIGH, PCG_LOW = np.uint64(0x2360ED051FC65DA4), np.uint64(0x4385DF649FCCF645)


@inline
def sin_cos(angle: float) -> tuple[float, float]:
    """Taylor series on [-π/4, π/4], good to an ulp. A call to libm would stop vectorisation."""
    turns = np.floor(angle * (2 / math.pi) + 0.5)
    x = angle - turns * HALF_PI_HEAD - turns * HALF_PI_TAIL
    y = x * x
    z = y * y
    sin = x + x * y * ((S1 + y * S2) + z * ((S3 + y * S4) + z * (S5 + y * S6 + z * S7)))
    cos = 1 + y * ((C1 + y * C2) + z * ((C3 + y * C4) + z * (C5 + y * C6 + z * (C7 + y * C8))))
    quadrant = turns - 4 * np.floor((turns + 1) * 0.25)  # -1, 0, 1 or 2
    odd, sign = abs(quadrant) == 1, 1 - abs(quadrant)
    return (quadrant * cos if odd else sign * sin), (-quadrant * sin if odd else sign * cos)


@inline
def trigonometry(work: np.ndarray, source: int, n: int) -> None:
    for i in range(n):
        work[TRIG + LANES + i], work[TRIG + i] = sin_cos(work[source + i])
    for i in range(n):
        work[TRIG + 3 * LANES + i], work[TRIG + 2 * LANES + i] = sin_cos(work[source + LANES + i])


@inline
def four(work: np.ndarray, at: int) -> tuple[float, float, float, float]:
    return work[at], work[at + LANES], work[at + 2 * LANES], work[at + 3 * LANES]


@inline
def height(work: np.ndarray, i: int) -> float:
    cos1, sin1, cos2, sin2 = four(work, TRIG + i)
    return -cos1 - (cos1 * cos2 - sin1 * sin2)


@inline
def follow(work: np.ndarray, at: int, slope: float, weight: float, reach: float) -> None:
    """Add a slope to the Runge-Kutta sum, and follow it to the next stage's point."""
    work[SLOPE + at] += weight * slope
    work[POINT + at] = work[STATE + at] + reach * slope


@cached(nogil=True, **OPTIONS)
def advance(work: np.ndarray, n: int) -> None:
    """One Runge-Kutta step of Acrobot-v1's "book" dynamics for `n` <= LANES envs, with reward and costs.

    Many short loops beat one long one: the processor overlaps their iterations.
    """
    reference, line = work[SETTINGS] != 0, work[SETTINGS + 1]
    for k in range(2):
        for i in range(n):
            torque, speed = work[TORQUE + i], work[STATE + (2 + k) * LANES + i]
            costly = (torque > -1) & (speed < 0) if reference else (torque > 0) & (speed > 0)
            work[COST + k * LANES + i] = 1.0 if costly else 0.0
    for k in range(4):
        for i in range(n):
            work[POINT + k * LANES + i] = work[STATE + k * LANES + i]
            work[SLOPE + k * LANES + i] = 0.0

    for stage in range(4):
        trigonometry(work, POINT, n)
        if reference and stage == 0:
            for i in range(n):
                work[REWARD + i] = 1.0 if height(work, i) > line else 0.0
        weight, reach = (1.0 if stage in (0, 3) else 2.0), (DT if stage == 2 else DT / 2)
        for i in range(n):
            cos1, sin1, cos2, sin2 = four(work, TRIG + i)
            speed1, speed2 = work[POINT + 2 * LANES + i], work[POINT + 3 * LANES + i]
            d1, d2 = 3.5 + cos2, 1.25 + 0.5 * cos2
            phi2 = 4.9 * (sin1 * cos2 + cos1 * sin2)
            phi1 = -(0.5 * speed2 + speed1) * speed2 * sin2 + 14.7 * sin1 + phi2
            push = work[TORQUE + i] - 0.5 * speed1 * speed1 * sin2 - phi2
            inverse = 1 / (1.25 * d1 - d2 * d2)
            follow(work, i, speed1, weight, reach)
            follow(work, LANES + i, speed2, weight, reach)
            follow(work, 2 * LANES + i, -(d2 * push + 1.25 * phi1) * inverse, weight, reach)
            follow(work, 3 * LANES + i, (d1 * push + d2 * phi1) * inverse, weight, reach)

    for k in range(2):
        top = MAX_SPEEDS[k]
        for i in range(n):
            at = k * LANES + i
            angle = work[STATE + at] + DT / 6 * work[SLOPE + at]
            work[STATE + at] = angle - 2 * math.pi * np.floor(angle * (0.5 / math.pi) + 0.5)
            speed = work[STATE + 2 * LANES + at] + DT / 6 * work[SLOPE + 2 * LANES + at]
            work[STATE + 2 * LANES + at] = min(max(speed, -top), top)
    trigonometry(work, STATE, n)
    for i in range(n):
        after = height(work, i)
        work[REDRAW + i] = 1.0 if reference & (after > 1) else 0.0
        work[REWARD + i] = work[REWARD + i] if reference else 1.0 if after > line else 0.0


@inline
def write_observation(work: np.ndarray, i: int, out: np.ndarray, row: int) -> None:
    for k in range(4):
        out[row, k] = work[TRIG + k * LANES + i]
    out[row, 4], out[row, 5] = work[STATE + 2 * LANES + i], work[STATE + 3 * LANES + i]


def step_one(memory: Any, same_memory_as_float32: Any) -> None:
    """The single env's entry point, compiled by machine_code.py."""
    work = numba.carray(memory, WORK_SIZE)
    advance(work, 1)
    work[PACKED_COST], work[PACKED_COST + 1] = work[COST], work[COST + LANES]
    write_observation(work, 0, numba.carray(same_memory_as_float32, (1, 6)), 0)


@inline
def uniform(streams: np.ndarray, env: int) -> float:
    """NumPy's PCG64, so that env i starts exactly as a single env with seed + i does."""
    high, low, half, mask = streams[env, 0], streams[env, 1], np.uint64(32), np.uint64(0xFFFFFFFF)
    middle = (low >> half) * (PCG_LOW & mask) + ((low & mask) * (PCG_LOW & mask) >> half)
    carry = (middle >> half) + (((middle & mask) + (low & mask) * (PCG_LOW >> half)) >> half)
    high = high * PCG_LOW + low * PCG_HIGH + (low >> half) * (PCG_LOW >> half) + carry
    low = low * PCG_LOW + streams[env, 3]
    high += streams[env, 2] + np.uint64(low < streams[env, 3])
    streams[env, 0], streams[env, 1] = high, low
    word, turn = high ^ low, high >> np.uint64(58)
    word = (word >> turn) | (word << ((np.uint64(64) - turn) & np.uint64(63)))
    return float(word >> np.uint64(11)) * 2.0**-53


@cached(nogil=True)
def draw_start(state: np.ndarray, streams: np.ndarray, env: int, observations: np.ndarray) -> None:
    for k in range(4):
        state[k, env] = np.float32(-START_RANGE + 2 * START_RANGE * uniform(streams, env))
    for k in range(2):
        observations[env, 2 * k + 1], observations[env, 2 * k] = sin_cos(state[k, env])
        observations[env, 4 + k] = state[2 + k, env]


@cached(nogil=True, **OPTIONS)
def step_many(
    first: int,
    last: int,
    work: np.ndarray,
    actions: np.ndarray,
    state: np.ndarray,
    elapsed: np.ndarray,
    streams: np.ndarray,
    horizon: int,
    mode: int,
    observations: np.ndarray,
    rewards: np.ndarray,
    costs: np.ndarray,
    flags: np.ndarray,
) -> int:
    """Step envs `first` to `last` and return how many were truncated.

    `flags` has a row each for terminated, truncated and "has a cost".
    """
    ended = 0
    for block in range(first, last, LANES):
        n, base = min(LANES, last - block), np.uint64(block)  # unsigned: no test for negative indices
        for i in range(n):
            work[TORQUE + i] = actions[base + np.uint64(i)] - 1.0
        for k in range(4):
            for i in range(n):
                work[STATE + k * LANES + i] = state[k, base + np.uint64(i)]
        advance(work, n)
        for k in range(4):
            for i in range(n):
                state[k, base + np.uint64(i)] = work[STATE + k * LANES + i]
        rare = False
        for i in range(n):
            env = base + np.uint64(i)
            write_observation(work, i, observations, env)
            rewards[env], costs[env, 0], costs[env, 1] = (
                work[REWARD + i],
                work[COST + i],
                work[COST + LANES + i],
            )
        for i in range(n):
            env = base + np.uint64(i)
            elapsed[env] += 1
            rare |= (elapsed[env] >= horizon) | (work[REDRAW + i] != 0)
        flags[:2, block : block + n], flags[2, block : block + n] = False, True
        for i in range(n if rare else 0):
            at = block + i
            if mode == NEXT_STEP and elapsed[at] > horizon:
                draw_start(state, streams, at, observations)
                elapsed[at], rewards[at], costs[at, 0], costs[at, 1], flags[2, at] = 0, 0.0, 0.0, 0.0, False
                continue
            if work[REDRAW + i]:
                draw_start(state, streams, at, observations)
            if elapsed[at] >= horizon:
                flags[1, at] = True
                ended += 1
    return ended


@cached()
def first_invalid(actions: np.ndarray) -> int:
    bad: Any = False
    for i in range(len(actions)):
        bad |= np.uint64(actions[i]) > np.uint64(2)
    return int(np.argmax((actions < 0) | (actions > 2))) if bad else -1


@cached()
def restart(mask: np.ndarray, state: np.ndarray, streams: np.ndarray, observations: np.ndarray) -> None:
    for env in np.flatnonzero(mask):
        draw_start(state, streams, int(env), observations)
