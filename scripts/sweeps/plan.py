"""A sweep file, turned into a checked list of runs."""

import hashlib
import itertools
import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import tomli_w

from safe_acrobot.agents.settings import unknown_name
from safe_acrobot.agents.storage import FORMAT_VERSION, migrations
from safe_acrobot.scripts.comparison import label_of
from safe_acrobot.scripts.runs.config import RunConfig, merged, nested, read_toml, resolve

MAX_RUNS = 10_000
SHIPPED = Path(__file__).parent


@dataclass(frozen=True)
class PlannedRun:
    name: str  # of its folder: it does not depend on the other runs, so a sweep can grow and be started again
    label: str
    config: RunConfig


def _axes(grid: Any, prefix: str = "") -> dict[str, list[Any]]:
    if not isinstance(grid, dict):
        raise ValueError("grid must be a table of lists, such as [grid] gamma = [0.98, 0.99]")
    axes: dict[str, list[Any]] = {}
    for key, values in grid.items():
        if isinstance(values, dict):
            axes |= _axes(values, f"{prefix}{key}.")
        else:
            axes[prefix + key] = _choices(f"grid.{prefix}{key}", values)
    return axes


def _choices(name: str, values: Any) -> list[Any]:
    if not isinstance(values, list) or not values:
        raise ValueError(f"{name} must be a list of at least one value, found {values!r}")
    if len(set(map(repr, values))) < len(values):
        raise ValueError(f"{name} lists a value twice")
    return values


def _lookup(values: Any, name: str) -> Any:
    """The value at a dotted name, or None."""
    for key in name.split("."):
        values = values.get(key) if isinstance(values, dict) else None
    return values


def read_sweep(path: Path, changes: dict[str, Any] | None = None) -> dict[str, Any]:
    """A bare name finds a shipped sweep. A change to the seed, or to a key of the grid, replaces its list."""
    if not path.is_file() and path.name == str(path):
        shipped = sorted(file.stem for file in SHIPPED.glob("*.toml"))
        if path.stem in shipped:
            path = SHIPPED / f"{path.stem}.toml"
        elif not path.suffix:
            raise ValueError(f"there is no file {path}; the sweeps that ship are {', '.join(shipped)}")
    values = read_toml(path)
    changes = dict(changes or {})
    if not values:
        raise ValueError(f"{path} is empty: a sweep file needs seeds = [...] or a [grid]")
    if "seed" in changes:
        changes.setdefault("seeds", [changes["seed"]])
    axes = _axes(values.pop("grid", {})) | _axes(changes.pop("grid", {}))
    axes |= {name: [value] for name in axes if (value := _lookup(changes, name)) is not None}
    return {**merged(values, changes), "grid": axes}


def _digest(config: RunConfig) -> str:
    """A short name for a setting."""
    values = migrations.settings_that_name_a_run(config.values())
    return hashlib.sha256(tomli_w.dumps(values).encode()).hexdigest()[:10]


def plan(sweep: dict[str, Any], first_format: int = FORMAT_VERSION) -> list[PlannedRun]:
    """Every variant at every point of the grid, with every seed."""
    base = {name: value for name, value in sweep.items() if name != "out"}
    known = [*RunConfig.model_fields, "seeds", "grid", "variants"]
    if unknown := [name for name in base if name not in known]:
        raise ValueError(unknown_name(unknown[0], known))
    seeds = _choices("seeds", base.pop("seeds", [base.get("seed", 0)]))
    axes = _axes(base.pop("grid", {}))
    variants = base.pop("variants", {"": {}})
    if not (isinstance(variants, dict) and variants and all(isinstance(v, dict) for v in variants.values())):
        raise ValueError("variants must hold a table of settings for each name, such as [variants.baseline]")
    if "seed" in axes or any("seed" in variant for variant in variants.values()):
        raise ValueError("give seeds as seeds = [...], not in the grid or a variant")
    for title, name in itertools.product(variants, axes):
        if _lookup(variants[title], name) is not None:
            raise ValueError(f"{name} is set by both the grid and the variant {title!r}: keep one")
    if (count := len(seeds) * len(variants) * math.prod(map(len, axes.values()))) > MAX_RUNS:
        raise ValueError(f"this sweep has {count:,} runs, past the limit of {MAX_RUNS:,}")

    runs: dict[str, PlannedRun] = {}
    for (title, variant), point in itertools.product(variants.items(), itertools.product(*axes.values())):
        values = merged(base, variant, *map(nested, axes, point))
        label = ", ".join(filter(None, [title, label_of(dict(zip(axes, point, strict=True)))])) or "base"
        digest = _digest(resolve({**values, "seed": 0}, first_format))
        for seed in seeds:
            config = resolve({**values, "seed": seed}, first_format)
            name = f"{re.sub(r'[^A-Za-z0-9.=]+', '_', label)[:60].strip('._=')}-{digest}-seed{config.seed}"
            if name in runs:
                raise ValueError(f"the sweep lists the run {name} twice")
            runs[name] = PlannedRun(name, label, config)
    return list(runs.values())
