"""numba's cache, where there is a place for it."""

import ast
import functools
import hashlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba


@functools.cache
def _source_and_imports(module: str) -> tuple[bytes, list[str]]:
    """A loaded module's source, and the loaded modules of this package that it imports at its top level."""
    source = Path(str(sys.modules[module].__file__)).read_bytes()
    names = []
    for statement in ast.parse(source).body:
        if isinstance(statement, ast.Import):
            names += [alias.name for alias in statement.names]
        elif isinstance(statement, ast.ImportFrom):
            names += [
                str(statement.module),
                *(f"{statement.module}.{alias.name}" for alias in statement.names),
            ]
    return source, [name for name in names if name.startswith("safe_acrobot.") and name in sys.modules]


def _digest(module: str) -> str:
    """Of all the files of this package that a module's constants and functions can come from."""
    modules = [module]
    for name in modules:
        modules += sorted(set(_source_and_imports(name)[1]) - set(modules))
    return hashlib.sha256(b"".join(_source_and_imports(name)[0] for name in modules)).hexdigest()[:12]


def cached(**options: Any) -> Any:
    """`numba.njit(cache=True)`. With no folder that it may write to, each process compiles for itself.

    numba notices a change to the function's own file alone. It names its cache after the function, so the function's
    name gets a digest of the imported files too.
    """

    def compile_lazily(function: Callable[..., Any]) -> Any:
        function.__qualname__ += f"_{_digest(function.__module__)}"
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:
            return numba.njit(**options)(function)

    return compile_lazily
