"""Runs the scripts in examples/ as they stand, and with other seeds. The docs show the output of seed 0."""

import argparse
import contextlib
import io
import shutil
import tempfile
import time
from pathlib import Path
from typing import Any

import tables
import torch

EXAMPLES = tables.DOCS.parent / "examples"


def measure(name: str, seed: int) -> None:
    source = (EXAMPLES / f"{name}.py").read_text("utf-8").replace("seed=0", f"seed={seed}")
    variables: dict[str, Any] = {}
    started = time.process_time()
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        with contextlib.redirect_stdout(io.StringIO()) as output:
            exec(source, variables)
        if seed == 0:
            (tables.DOCS / "data" / f"{name}.txt").write_text(output.getvalue(), "utf-8")
            for picture in Path().glob("*.png"):
                shutil.copy(picture, tables.DOCS / "images")
    report = variables["report"]
    row = {"example": name, "seed": seed, "return": report.mean_return, "cost": float(report.mean_costs[0])}
    row |= {"certified": report.feasible, "seconds": round(time.process_time() - started)}
    tables.record("examples", row, ("example", "seed"))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=sorted(path.stem for path in EXAMPLES.glob("*.py")))
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 501, 502])
    args = parser.parse_args()
    torch.set_num_threads(1)
    for name in args.names:
        for seed in args.seeds:
            measure(name, seed)
