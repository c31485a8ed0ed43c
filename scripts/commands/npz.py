"""A tabular problem from a .npz file, and its solution to one."""

import math
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from safe_acrobot.agents.exact import Solution, TabularCMDP
from safe_acrobot.agents.settings import unknown_name
from safe_acrobot.agents.storage import atomic

SPARSE = ["transitions_data", "transitions_indices", "transitions_indptr"]
NAMES = [
    "transitions",
    "rewards",
    "costs",
    "limits",
    "gamma",
    "start",
    "allowed",
    "horizon",
    "average",
    *SPARSE,
]


def _arrays(path: Path, max_bytes: float) -> dict[str, np.ndarray]:
    """Every header is checked first: the zip's own sizes hide that a table of bytes grows eightfold as floats."""
    with zipfile.ZipFile(path) as archive:
        members = {entry.filename.removesuffix(".npy"): entry for entry in archive.infolist()}
        total = 0
        for name, entry in members.items():
            with archive.open(entry) as file:
                old = np.lib.format.read_magic(file) == (1, 0)
                shape, _, kind = (
                    np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
                )(file)
            if kind.hasobject:
                raise ValueError(
                    f"{name} is a pickle, which could run code. Save plain arrays; "
                    f"sparse transitions go in {', '.join(SPARSE)}"
                )
            if name not in NAMES:
                raise ValueError(unknown_name(name, NAMES, "array"))
            total += math.prod(shape) * max(kind.itemsize, 8)
        if total > max_bytes:
            raise ValueError(
                f"it unpacks to {total / 1e9:.3g} GB, past the limit of {max_bytes / 1e9:g} GB (--max-gb)"
            )
        return {name: np.lib.format.read_array(archive.open(entry)) for name, entry in members.items()}


def read_problem(path: Path, max_bytes: float) -> TabularCMDP:
    try:
        arrays: dict[str, Any] = _arrays(path, max_bytes)
        parts = [arrays.pop(name) for name in SPARSE if name in arrays]
        if parts and (len(parts) < 3 or "transitions" in arrays):
            raise ValueError(f"give either transitions, or all of {', '.join(SPARSE)}")
        wanted = ["rewards", "costs", "limits"] + ([] if parts else ["transitions"])
        if missing := [name for name in wanted if name not in arrays]:
            raise ValueError(f"it has no array named {' or '.join(missing)}")
        if parts:
            if arrays["rewards"].ndim != 2 or any(part.dtype.kind not in "iu" for part in parts[1:]):
                raise ValueError(
                    "sparse transitions need rewards of shape (S, A), and integer indices and indptr"
                )
            arrays["transitions"] = sparse.csr_array(
                tuple(parts), (arrays["rewards"].size, len(arrays["rewards"]))
            )
        return TabularCMDP(**arrays)
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise ValueError(f"{path} is not a whole .npz file: {error}") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def write_solution(path: Path, solution: Solution) -> None:
    with atomic(path) as partial, open(partial, "wb") as file:
        np.savez(file, **solution.to_dict())
