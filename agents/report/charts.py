"""The pictures of a report and of a curve."""

import base64
import io
import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from safe_acrobot.agents.report import wording
from safe_acrobot.agents.report.parts import LimitReport
from safe_acrobot.agents.storage import PathLike, write_bytes

FORMATS = "png", "svg", "pdf"
BLUE, RED = "#2b6cb0", "#b3261e"


def _axes(x_label: str, y_label: str) -> Any:
    from matplotlib.figure import Figure

    axes = Figure((4.6, 2.7), layout="constrained").subplots()
    # A user's name is no formula.
    axes.set_xlabel(textwrap.fill(x_label, 55, max_lines=2), parse_math=False)
    axes.set_ylabel(textwrap.fill(y_label, 28, max_lines=2), parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def distribution(name: str, result: LimitReport, edges: np.ndarray, counts: np.ndarray) -> Any:
    axes = _axes(f"{name}: the {wording.NOUNS[result.limit.of]} in an episode", "episodes")
    axes.stairs(counts, edges, fill=True, color=BLUE)
    if np.isfinite(result.limit.threshold):
        label = "limit on the mean" if result.limit.risk is None else "threshold"
        axes.axvline(result.limit.threshold, color=RED, linestyle="--", label=label)
        axes.legend()
    return axes.figure


def tradeoff(curve: Any) -> Any:
    axes = _axes(f"limit on {curve.cost}: {curve.quantity}", "estimated return")
    axes.fill_between(
        curve.limits, curve.lower_returns, curve.upper_returns, color=BLUE, alpha=0.2, linewidth=0
    )
    axes.plot(curve.limits, curve.returns, ".-", color=BLUE)
    return axes.figure


def training(history: Mapping[str, Any], tag: str) -> Any:
    axes = _axes("steps of training", tag.removeprefix("cost/"))
    axes.plot(history["steps"], history[tag], color=BLUE)
    if (limit := history.get(f"limit/{tag.removeprefix('cost/')}")) is not None and tag != "return":
        axes.plot(history["steps"], limit, color=RED, linestyle="--", label="limit")
        axes.legend()
    axes.locator_params(axis="x", nbins=4)
    return axes.figure


def _rendered(figure: Any, kind: str) -> bytes:
    data = io.BytesIO()
    figure.savefig(data, format=kind, dpi=150)
    return data.getvalue()


def as_address(figure: Any) -> str:
    """For the `src` of an image in a page."""
    return "data:image/png;base64," + base64.b64encode(_rendered(figure, "png")).decode()


def format_of(path: PathLike) -> str:
    if (kind := Path(path).suffix.lower().removeprefix(".")) not in FORMATS:
        raise ValueError(f"a plot must end in .png, .svg or .pdf, found {Path(path).name!r}")
    return kind


def save(figure: Any, path: PathLike) -> None:
    write_bytes(path, _rendered(figure, format_of(path)))
