"""An MLP's forward pass, Jacobian-vector product and backward pass, compiled. On layers this small, BLAS mostly copies.

Samples go through in tiles of 16, stored unit by unit, so a tile stays in the first-level cache for a whole
pass and layers of any width fill the vector unit. A graph holds each tile's inputs and activations in turn.
A line that assigns several variables is one row of a block of registers.
Nothing here checks bounds: `Mlp` checks the shapes.
"""

from typing import Any

import numba
import numpy as np

from safe_acrobot.agents.networks.simd import fma, load, over, splat, spread, store, times, total, where_above
from safe_acrobot.compiling import cached

TANH = 1
RELU = 2
TILE = 16  # samples in a tile
BLOCK = 16  # tiles whose weight gradients are summed together
f32 = np.float32
compiled = cached(error_model="numpy")
inline: Any = numba.njit(forceinline=True, error_model="numpy")


def _tanh_fraction(depth: int) -> tuple[np.ndarray, np.ndarray]:
    """Lambert's continued fraction x / (1 + x² / (3 + x² / ...)) as two polynomials in x²."""
    top, bottom = np.polynomial.Polynomial([1.0]), np.polynomial.Polynomial([2.0 * depth - 1])
    for odd in range(2 * depth - 3, 0, -2):
        top, bottom = bottom, odd * bottom + np.polynomial.Polynomial([0.0, 1.0]) * top
    return (top.coef / bottom.coef[0]).astype(f32), (bottom.coef / bottom.coef[0]).astype(f32)


(_, P1, P2, P3, P4, P5), (_, Q1, Q2, Q3, Q4, Q5, Q6) = _tanh_fraction(12)


@inline
def activate(h: np.ndarray, at: int, units: int, kind: int) -> None:
    """The tanh is good to 1e-6."""
    zero, one, high, low = splat(0.0), splat(1.0), splat(7.25), splat(-7.25)
    for i in range(at, at + units * TILE, 8):
        x = load(h, i)
        if kind == RELU:
            store(h, i, where_above(zero, x, zero, x))
            continue
        x = where_above(x, high, high, x)
        x = where_above(low, x, low, x)
        y = times(x, x)
        top = fma(fma(fma(fma(splat(P5), y, splat(P4)), y, splat(P3)), y, splat(P2)), y, splat(P1))
        bottom = fma(fma(fma(fma(splat(Q6), y, splat(Q5)), y, splat(Q4)), y, splat(Q3)), y, splat(Q2))
        store(h, i, over(times(x, fma(top, y, one)), fma(fma(bottom, y, splat(Q1)), y, one)))


@inline
def times_derivative(g: np.ndarray, at: int, h: np.ndarray, h_at: int, units: int, kind: int) -> None:
    """g *= the activation's slope where its output was h."""
    zero = splat(0.0)
    for i in range(0, units * TILE, 8):
        x, y = load(g, at + i), load(h, h_at + i)
        if kind == RELU:
            store(g, at + i, where_above(y, zero, x, zero))
        else:
            store(g, at + i, times(x, fma(times(y, splat(-1.0)), y, splat(1.0))))


@inline
def fill(y: np.ndarray, at: int, units: int, values: np.ndarray, first: int) -> None:
    for unit in range(units):
        value = spread(values, first + unit)
        store(y, at + unit * TILE, value)
        store(y, at + unit * TILE + 8, value)


@inline
def multiply(
    y: np.ndarray,
    at: int,
    rows: int,
    w: np.ndarray,
    first: int,
    down: int,
    across: int,
    x: np.ndarray,
    x_at: int,
    columns: int,
) -> None:
    """y += W x for one tile, where W[r, c] is w[first + r down + c across]. Past the last row, it is repeated."""
    for r0 in range(0, rows, 4):
        r1, r2, r3 = min(r0 + 1, rows - 1), min(r0 + 2, rows - 1), min(r0 + 3, rows - 1)
        y0, y1, y2, y3 = at + r0 * TILE, at + r1 * TILE, at + r2 * TILE, at + r3 * TILE
        a0, a1, a2, a3 = load(y, y0), load(y, y1), load(y, y2), load(y, y3)
        b0, b1, b2, b3 = load(y, y0 + 8), load(y, y1 + 8), load(y, y2 + 8), load(y, y3 + 8)
        for c in range(columns):
            left, right, column = load(x, x_at + c * TILE), load(x, x_at + c * TILE + 8), first + c * across
            w0, w1 = spread(w, column + r0 * down), spread(w, column + r1 * down)
            a0, b0, a1, b1 = fma(w0, left, a0), fma(w0, right, b0), fma(w1, left, a1), fma(w1, right, b1)
            w2, w3 = spread(w, column + r2 * down), spread(w, column + r3 * down)
            a2, b2, a3, b3 = fma(w2, left, a2), fma(w2, right, b2), fma(w3, left, a3), fma(w3, right, b3)
        for where, a, b in (y0, a0, b0), (y1, a1, b1), (y2, a2, b2), (y3, a3, b3):
            store(y, where, a)
            store(y, where + 8, b)


@inline
def add_gradient(
    w: np.ndarray,
    first: int,
    g: np.ndarray,
    at: int,
    rows: int,
    x: np.ndarray,
    x_at: int,
    columns: int,
    end: int,
    stride: int,
) -> None:
    """W += g xᵀ and bias += g, summed over the tiles that start at 0, `stride`, ... before `end`."""
    for r0 in range(0, rows, 4):
        g0, g1 = at + r0 * TILE, at + min(r0 + 1, rows - 1) * TILE
        g2, g3 = at + min(r0 + 2, rows - 1) * TILE, at + min(r0 + 3, rows - 1) * TILE
        for c in range(0, columns, 2):
            x0, x1 = x_at + c * TILE, x_at + min(c + 1, columns - 1) * TILE
            a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = splat(0.0)
            tile = 0
            while tile < end:
                for half in range(2):
                    i = tile + 8 * half
                    left, right = load(x, x0 + i), load(x, x1 + i)
                    s0, s1, s2, s3 = load(g, g0 + i), load(g, g1 + i), load(g, g2 + i), load(g, g3 + i)
                    a0, b0, a1, b1 = (
                        fma(s0, left, a0),
                        fma(s0, right, b0),
                        fma(s1, left, a1),
                        fma(s1, right, b1),
                    )
                    a2, b2, a3, b3 = (
                        fma(s2, left, a2),
                        fma(s2, right, b2),
                        fma(s3, left, a3),
                        fma(s3, right, b3),
                    )
                tile += stride
            lefts, rights = (
                (total(a0), total(a1), total(a2), total(a3)),
                (total(b0), total(b1), total(b2), total(b3)),
            )
            for k in range(min(4, rows - r0)):
                cell = np.uint64(first + (r0 + k) * columns + c)
                w[cell] += lefts[k]
                if c + 1 < columns:
                    w[cell + np.uint64(1)] += rights[k]
    for r in range(rows):
        sums, one = splat(0.0), splat(1.0)
        for i in range(at + r * TILE, at + r * TILE + end, stride):
            sums = fma(fma(load(g, i), one, load(g, i + 8)), one, sums)
        w[first + rows * columns + r] += total(sums)


@inline
def tile_stride(sizes: np.ndarray) -> int:
    return (sizes.sum() | 1) * TILE  # an odd number of cache lines, so that tiles do not evict each other


@inline
def aligned(size: int) -> np.ndarray:
    memory = np.empty(size + TILE, f32)
    skip = np.intp(memory.ctypes.data) // 4 % TILE
    return memory[TILE - skip : TILE - skip + size]


@inline
def put(tile: np.ndarray, at: int, table: np.ndarray, first: int) -> None:
    """Rows of `table` from `first` on, with zeros past its end."""
    for lane in range(TILE):
        for unit in range(table.shape[1]):
            value = table[np.uint64(first + lane), unit] if first + lane < len(table) else f32(0)
            tile[np.uint64(at + unit * TILE + lane)] = value


@inline
def take(tile: np.ndarray, at: int, table: np.ndarray, first: int) -> None:
    for lane in range(min(TILE, len(table) - first)):
        for unit in range(table.shape[1]):
            table[np.uint64(first + lane), unit] = tile[np.uint64(at + unit * TILE + lane)]


@compiled
def forward(
    w: np.ndarray, sizes: np.ndarray, kind: int, inputs: np.ndarray, keep_graph: bool
) -> tuple[np.ndarray, np.ndarray]:
    count, stride = len(inputs), tile_stride(sizes)
    outputs, graph = (
        np.empty((count, sizes[-1]), f32),
        aligned(stride * (-(-count // TILE) if keep_graph else 1)),
    )
    for sample in range(0, count, TILE):
        at, first = sample // TILE * stride * keep_graph, 0
        put(graph, at, inputs, sample)
        for depth in range(1, len(sizes)):
            columns, rows = sizes[depth - 1], sizes[depth]
            above = at + columns * TILE
            fill(graph, above, rows, w, first + rows * columns)
            multiply(graph, above, rows, w, first, columns, 1, graph, at, columns)
            if depth < len(sizes) - 1:
                activate(graph, above, rows, kind)
            at, first = above, first + rows * (columns + 1)
        take(graph, at, outputs, sample)
    return outputs, graph


@compiled
def jvp(
    w: np.ndarray, sizes: np.ndarray, kind: int, graph: np.ndarray, count: int, direction: np.ndarray
) -> np.ndarray:
    stride = tile_stride(sizes)
    outputs, change = np.empty((count, sizes[-1]), f32), aligned(stride)
    for sample in range(0, count, TILE):
        tile, at, first = sample // TILE * stride, 0, 0
        for depth in range(1, len(sizes)):
            columns, rows = sizes[depth - 1], sizes[depth]
            above = at + columns * TILE
            fill(change, above, rows, direction, first + rows * columns)
            multiply(change, above, rows, direction, first, columns, 1, graph, tile + at, columns)
            if depth > 1:
                multiply(change, above, rows, w, first, columns, 1, change, at, columns)
            if depth < len(sizes) - 1:
                times_derivative(change, above, graph, tile + above, rows, kind)
            at, first = above, first + rows * (columns + 1)
        take(change, at, outputs, sample)
    return outputs


@compiled
def backward(
    w: np.ndarray, sizes: np.ndarray, kind: int, graph: np.ndarray, output_gradient: np.ndarray
) -> np.ndarray:
    stride, zeros = tile_stride(sizes), np.zeros(sizes.max(), f32)
    gradient, gradients = np.zeros(len(w), f32), aligned(BLOCK * stride)
    for sample in range(0, len(output_gradient), BLOCK * TILE):
        tiles, block = min(BLOCK, -(-(len(output_gradient) - sample) // TILE)), sample // TILE * stride
        above, first = (sizes.sum() - sizes[-1]) * TILE, len(w)
        for tile in range(tiles):
            put(gradients, tile * stride + above, output_gradient, sample + tile * TILE)
        for depth in range(len(sizes) - 1, 0, -1):
            columns, rows = sizes[depth - 1], sizes[depth]
            at, first = above - columns * TILE, first - rows * (columns + 1)
            add_gradient(
                gradient, first, gradients, above, rows, graph, block + at, columns, tiles * stride, stride
            )
            for tile in range(0, tiles * stride * (depth > 1), stride):
                fill(gradients, tile + at, columns, zeros, 0)
                multiply(gradients, tile + at, columns, w, first, 1, columns, gradients, tile + above, rows)
                times_derivative(gradients, tile + at, graph, block + tile + at, columns, kind)
            above = at
    return gradient
