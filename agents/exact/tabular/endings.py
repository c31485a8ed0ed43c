"""With γ = 1, which states and actions a policy may use if its episodes are to end."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph


class Endless(ArithmeticError):
    """A policy may go round a loop for ever."""


class Endings(NamedTuple):
    idle: np.ndarray  # (S,): an episode has ended here, or could never end and so must not come here
    allowed: np.ndarray  # (S, A)
    way_out: np.ndarray  # (S,): the actions of a policy whose episodes end


def steps_to(graph: Any, targets: np.ndarray) -> np.ndarray:
    """The fewest moves along `graph`'s entries from each state to one of the `targets`, a mask."""
    if not targets.any():
        return np.full(len(targets), np.inf)
    backwards = sparse.csr_array(sparse.csr_array(graph).T > 0)
    return csgraph.dijkstra(backwards, indices=np.flatnonzero(targets), unweighted=True, min_only=True)


def _graph(rows: sparse.csr_array, allowed: np.ndarray) -> sparse.csr_array:
    used = np.flatnonzero(allowed).astype(np.int32)
    choices = np.ones(len(used)), (used // allowed.shape[1], used)
    return sparse.csr_array(choices, shape=rows.shape[::-1]) @ rows


def ended_states(rows: Any, rewards: np.ndarray, costs: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """Those after which nothing is earned or spent, whatever the policy does."""
    busy = (((rewards != 0) | costs.any(0)) & allowed).any(1) | ~allowed.any(1)
    return np.isinf(steps_to(_graph(sparse.csr_array(rows), allowed), busy))


def endings(rows: Any, ended: np.ndarray, start: np.ndarray, allowed: np.ndarray) -> Endings:
    """Raises `ValueError` if an episode may never end, whatever the policy does."""
    rows = sparse.csr_array(rows)
    while True:
        distance = steps_to(graph := _graph(rows, allowed), ended)
        safe = allowed & (rows @ np.isinf(distance) == 0).reshape(allowed.shape)
        if (safe == allowed).all():
            break
        allowed = safe
    if (stuck := np.isinf(distance) & (start > 0)).any():
        raise ValueError(
            f"gamma is 1, so episodes must end, but from state {stuck.argmax()} no policy is sure to end one. "
            "An episode ends in a state that it cannot leave, with no reward or cost. Or give a horizon, average=True "
            "or a gamma below 1"
        )
    sources = np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))
    closer = distance[rows.indices] < distance[sources // allowed.shape[1]]
    progress = np.bincount(sources, rows.data * closer, rows.shape[0]).reshape(allowed.shape)
    way_out = np.where(allowed, progress, -1).argmax(1)
    idle = ended | np.isinf(distance)
    # A loop that no episode can reach must not make the answer infinite.
    fixed = idle | np.isinf(steps_to(graph.T, start > 0))
    allowed = np.where(fixed[:, None], np.arange(allowed.shape[1]) == way_out[:, None], allowed)
    return Endings(idle, allowed, way_out)
