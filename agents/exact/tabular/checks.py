"""Reading the arrays of a tabular problem, with an error that names any fault."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse


def real(value: object, name: str) -> np.ndarray:
    try:
        array = np.asarray(value)
        if array.dtype.kind not in "biuf":
            raise TypeError
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be an array of real numbers") from None
    return array.astype(float)


def numbers(value: object, name: str, infinity: float | None = None) -> np.ndarray:
    """They must be finite, or equal to `infinity`."""
    array = real(value, name)
    bad = ~(np.isfinite(array) | (array == infinity))
    if bad.any():
        at = np.argwhere(bad)[0].tolist() if array.ndim else ""
        raise ValueError(f"{name}{at} is {array[bad].flat[0]}: expected a finite number, not NaN or infinity")
    return array


def shaped(array: Any, shape: tuple[int, ...], name: str, letters: str) -> Any:
    if array.shape != shape:
        raise ValueError(f"{name} must have shape {letters} = {shape}, found {array.shape}")
    return array


def bools(value: object, shape: tuple[int, ...], name: str, letters: str) -> np.ndarray:
    array = shaped(numbers(value, name), shape, name, letters)
    if not np.isin(array, (0, 1)).all():
        raise ValueError(f"{name} must hold only True and False")
    return array.astype(bool)


def row_totals(rows: Any, name: Callable[[int], str]) -> np.ndarray:
    """Rows that are distributions up to float32 or six decimals pass; the caller divides by the totals."""
    entries = np.diff(rows.indptr) if sparse.issparse(rows) else rows.shape[1]
    totals = np.asarray(rows.sum(1)).ravel()
    if (off := ~(np.abs(totals - 1) <= 1e-4 + 5e-7 * entries)).any():
        raise ValueError(f"{name(int(off.argmax()))} must sum to 1, but it sums to {totals[off][0]:.6g}")
    if rows.min() < 0:
        raise ValueError(f"{name(int(rows.argmin()) // rows.shape[1])} holds a negative probability")
    return totals


def _sparse_rows(given: Any, states: int, actions: int) -> sparse.csr_array:
    if not sparse.issparse(given):
        if len(given) != actions:
            raise ValueError(f"a list of transitions must have a matrix for each of the {actions} actions")
        parts = [
            shaped(sparse.csr_array(part), (states, states), "each action's matrix", "(S, S)")
            for part in given
        ]
        given = sparse.vstack(parts, format="csr")[np.arange(actions * states).reshape(actions, -1).T.ravel()]
    rows = sparse.csr_array(shaped(given, (states * actions, states), "sparse transitions", "(S*A, S)"))
    data = real(rows.data, "transitions.data")
    rows = sparse.csr_array((data, rows.indices.copy(), rows.indptr.copy()), rows.shape)
    rows.check_format(full_check=True)
    rows.sum_duplicates()
    return rows


def transitions(given: Any, allowed: np.ndarray) -> Any:
    """Dense (S, A, S) or sparse (S*A, S). Whatever a forbidden action's row held, it now stays where it is."""
    states, actions = allowed.shape
    forbidden = np.flatnonzero(~allowed)

    def row_name(row: int) -> str:
        return f"the row of transitions for state {row // actions}, action {row % actions}"

    if sparse.issparse(given) or (isinstance(given, list | tuple) and any(map(sparse.issparse, given))):
        rows = _sparse_rows(given, states, actions)
        if len(forbidden):
            rows.data[np.repeat(~allowed.ravel(), np.diff(rows.indptr))] = 0
            rows += sparse.csr_array((np.ones(len(forbidden)), (forbidden, forbidden // actions)), rows.shape)
        numbers(rows.data, "transitions.data")
        rows.data /= np.repeat(row_totals(rows, row_name), np.diff(rows.indptr))
        rows.eliminate_zeros()
        return rows
    dense = shaped(real(given, "transitions"), (states, actions, states), "transitions", "(S, A, S)")
    dense[~allowed] = forbidden[:, None] // actions == np.arange(states)
    numbers(dense, "transitions")
    return dense / row_totals(dense.reshape(-1, states), row_name).reshape(states, actions, 1)
