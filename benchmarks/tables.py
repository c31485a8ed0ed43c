"""The per-seed tables behind the figures in the docs."""

import csv
import tempfile
from pathlib import Path
from typing import Any, TextIO

from filelock import FileLock

from safe_acrobot.scripts.comparison import as_csv

DOCS = Path(__file__).parent.parent / "docs"


def _value(text: str) -> Any:
    try:
        return {"True": True, "False": False}[text] if text in ("True", "False") else float(text or "nan")
    except ValueError:
        return text.removeprefix("'")  # which `as_csv` puts before text that starts with a minus


def _lock() -> FileLock:
    return FileLock(Path(tempfile.gettempdir(), "safe-acrobot-tables.lock"))


def _rows(file: TextIO) -> list[dict[str, Any]]:
    return [{key: _value(text) for key, text in row.items()} for row in csv.DictReader(file)]


def read(name: str) -> list[dict[str, Any]]:
    """The table's rows. It waits for any process that is recording one."""
    if not (path := DOCS / "data" / f"{name}.csv").exists():
        return []
    with _lock(), open(path, encoding="utf-8") as file:
        return _rows(file)


def grouped(name: str, *keys: str) -> dict[tuple[Any, ...], list[dict[str, Any]]]:
    """The table's rows, by their values of these columns."""
    groups: dict[tuple[Any, ...], list[dict[str, Any]]] = {}
    for row in read(name):
        groups.setdefault(tuple(row[key] for key in keys), []).append(row)
    return groups


def write(name: str, rows: list[dict[str, Any]], digits: int = 7) -> None:
    (DOCS / "data" / f"{name}.csv").write_text(as_csv(rows, digits), encoding="utf-8")


def record(name: str, row: dict[str, Any], keys: tuple[str, ...]) -> None:
    """Replace the row with the same `keys`, or add it. Several processes may do so at once."""
    with _lock(), open(DOCS / "data" / f"{name}.csv", "a+", encoding="utf-8") as file:
        file.seek(0)
        rows = [old for old in _rows(file) if any(old[key] != row[key] for key in keys)]
        write(name, sorted([*rows, row], key=lambda each: [each[key] for key in keys]))
    print(row, flush=True)


def each_seed(runs: list[dict[str, Any]]) -> str:
    """Each run's return, with a star if it was not certified."""
    digits = 0 if any(abs(run["return"]) >= 100 for run in runs) else 1
    return ", ".join(f"{run['return']:.{digits}f}{'' if run['certified'] else '*'}" for run in runs)
