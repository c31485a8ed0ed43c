"""numba's cache, where there is a place for it."""

from collections.abc import Callable
from typing import Any

import numba


def cached(**options: Any) -> Any:
    """`numba.njit(cache=True)`. With no folder that it may write to, each process compiles for itself."""

    def compile_lazily(function: Callable[..., Any]) -> Any:
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:
            return numba.njit(**options)(function)

    return compile_lazily
